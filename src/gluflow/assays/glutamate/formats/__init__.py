"""The files in which labs keep their stimuli: tables, NWB intervals, and TTL or photodiode traces."""
