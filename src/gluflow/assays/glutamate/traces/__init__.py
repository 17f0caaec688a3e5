"""The sources' traces: demixing, nuisance terms and deconvolution."""
