"""The report of the glutamate assay."""
