"""Time courses: extraction, baselines, deconvolution and kinetics."""
