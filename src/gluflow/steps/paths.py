"""Where the glutamate stages leave their intermediate results, relative to the results folder.

Rules and stages share these patterns. The value that each file holds is named beside it.
"""

REGISTRATION = "work/registration/{trial}.zarr.zip"  # Registration
ALIGNMENT = "work/alignment/path{path}.zarr.zip"  # Alignment
EVIDENCE = "work/evidence/{trial}.zarr.zip"  # Evidence, and its segments
SOURCES = "work/sources/path{path}.zarr.zip"  # Sources
TRACES = "work/traces/{trial}.zarr.zip"  # TrialActivity, and the arrays in TRACE_NAMES
ROI_TRACES = "work/roi_traces/{trial}.zarr.zip"  # RoiTraces
