"""The results as GIAnT's summaries, tables and NWB."""
