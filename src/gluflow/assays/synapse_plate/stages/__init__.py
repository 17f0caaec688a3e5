"""The stages of the `synapse_plate` assay."""
