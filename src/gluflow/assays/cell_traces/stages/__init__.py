"""The stages of the `cell_traces` assay."""
