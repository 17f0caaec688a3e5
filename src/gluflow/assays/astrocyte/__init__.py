"""The science of the `astrocyte` assay, after GECIquant (Srinivasan et al., 2015)."""
