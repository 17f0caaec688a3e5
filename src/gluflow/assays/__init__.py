"""The science peculiar to each further assay."""
