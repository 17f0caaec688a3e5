# Cell bodies and their dF/F0, as in the Calcium Analysis App. See docs/cell_traces.md.
assay: cell_traces
data: raw                 # F10_UG.tif takes its rate and pixel size from F10_metadata.txt
out: results
# annotations: rois       # cells to add, erase or split, background, stimulus site

cell_traces:
  registered: null  # undo shifts of the field if there are any
  crop_left_px: 0         # the beam's flyback
  drop_first_frames: 0
  # edits_from: UG        # every colour of a recording is edited as its green movie
  image: auto             # or mean, median, or sd for cells that are dark at rest
  smoothing: [4]
  min_size_px: 25
  baseline: resting       # or the app's background, linear, exponential or adapted
  fit_at_rest: false      # true keeps activity and noise from biasing the app's fits
  lag_frames: 5
  # movies:
  #   F10_UG: {bad_frames: [40, 41], background: 520}
