# Paced heart cells, as CalTrack analyses them. docs/cardiomyocyte.md explains every result.
assay: cardiomyocyte
data: raw  # a folder of movies, a Calcium_Traces.mat, or a workbook of traces
out: results

acquisition:
  frame_rate_hz: 50  # needed unless the movies record it or the table has a time column

cardiomyocyte:
  pacing_hz: 1
  discard_frames: 1  # many cameras begin with a dark frame
  extra_beat_tolerance_percent: 10  # widen it for cells that set their own pace
  bleach_correction: false  # switch it on if the report notes a drifting baseline
  exclude: []  # tick cells in the report, and paste its list here
