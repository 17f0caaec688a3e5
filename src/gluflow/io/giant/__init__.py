"""GIAnT's HDF5 files."""
