"""The science of the `cell_traces` assay, after the Calcium Analysis App (Neufeld)."""
