# Somata, microdomains and waves of astrocytes, as in GECIquant. See docs/astrocyte.md.
assay: astrocyte
data: raw
out: results
# annotations: rois       # territories, background, reference: from annotate.html or ImageJ

acquisition:
  pixel_size_um: 0.5      # needed unless the files record it
  frame_rate_hz: 2

astrocyte:
  registered: null  # undo shifts of the field if there are any
  soma_min_area_um2: 30
  microdomain_min_area_um2: 0.5
  microdomain_max_area_um2: 30
  outlines: imagej        # half_height gives truer areas of small or dim ROIs
  baseline: constant      # exponential if the movie bleaches
  segment_height_um: 20
  # Thresholds are ImageJ's Default unless given. thresholds.csv lists those that were used.
  # movies:
  #   slice1:
  #     microdomain_threshold: 250
  #     reference: Soma_2
  #     expanding: [{label: ES_1, first_frame: 40, last_frame: 90}]
