"""The stages of the `cardiomyocyte` assay."""
