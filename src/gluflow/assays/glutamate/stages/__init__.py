"""The plan of the `glutamate` assay, and its stages from evidence onwards."""
