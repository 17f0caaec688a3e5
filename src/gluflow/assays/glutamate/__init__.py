"""The main assay: synapses and their glutamate release, from raster or SLAP2 recordings."""
