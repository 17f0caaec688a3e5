"""The stages of the `astrocyte` assay."""
