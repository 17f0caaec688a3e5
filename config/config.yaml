# A gluflow config. Run it with: gluflow run --config config.yaml
# Relative paths start from this file's folder. An empty or missing value means the default.

# The analysis to run. One of: glutamate, cardiomyocyte, synapse_plate, astrocyte, cell_traces.
assay: glutamate

# The recordings: a folder, files, patterns such as `raw/*.tif`, or a sample sheet.
data: raw

# The folder for the results.
out: results

# A file or folder of ROIs.
annotations:

# `registration`: stop early and write annotate.html, on which to draw ROIs.
stop_after:

# Whether a trial stays in the results after you have moved its raw files away, as to an archive. One of:
# keep, forget.
missing_trials: keep

# Several experiments by name, each with its `data` and any settings of its own.
experiments:

# How the movies were recorded. What is left empty is read from the files.
acquisition:
  # Frames per second, for one plane. You must give it if the files do not record it.
  frame_rate_hz:
  # The width of a pixel.
  pixel_size_um:
  # The number of channels that alternate from image to image, if the files do not say.
  channels:
  # Scan lines to drop from the top of every frame.
  flyback_lines: 0
  # Columns to drop from the left of every frame.
  crop_left_px: 0
  # Columns to drop from the right of every frame.
  crop_right_px: 0
  # The number of planes that the images cycle through, if the files do not say, or say it wrongly.
  planes:
  # The plane to analyse, from 1. Empty: the glutamate assay takes every plane; the others need one.
  plane:
  # The stored axes in order, such as TCYX: time, plane (Z), channel, scan line (Y), column (X).
  axes:
  # Which movie to read from a file with several: an HDF5 or Zarr path, or a series' name or number.
  dataset:

# Motion correction.
registration:
  # The channel to register on, from 1; a structural one is best. Empty: the sum of all.
  channel:
  # The largest displacement to search for. Empty: half the field, up to 48 pixels. 0: no correction.
  max_shift_px:
  # Correct motion within frames, deformation, and rotation between trials. Empty: only where the data show
  # them.
  nonrigid:
  # How far every second line of a bidirectional scan lies to the right. Empty: estimated. 0: not corrected.
  bidirectional_px:
  # Subtract electrical interference. Stripes, mains hum and a drifting offset are subtracted too, if the
  # movie has enough samples without a photon to measure them.
  remove_pickup: true
  # How many frames are averaged in the saved registered movie. Every frame is still registered.
  bin_frames: 8
  # A dim frame is discarded as out of focus if its missing light (`recNegErr`) lies this many standard
  # deviations above the usual. Raise it to keep more frames.
  censor_threshold: 4.0
  # Leave out frames in which stray light, as from photostimulation, reaches the field's dark parts.
  exclude_flashes: true
  # A trial fails, as showing another field, if its mean image correlates with the others below this.
  min_trial_correlation: 0.7
  # Frames to leave out of every stage, such as `[{first: 1, last: 200, trial: trial_001}]`.
  exclude_frames:

# What the files under `annotations` were drawn on. Files saved from annotate.html need none of this.
rois:
  # Whether the ROIs were drawn on a raw movie, on a trial's registered movie, or on the mean image of the
  # results (`summary`). Empty: the size of a label image decides, and otherwise it is `raw`. One of: raw,
  # registered, summary.
  drawn_on:
  # The trial on which they were drawn. Empty: the one that the ROI file is named after, or the first.
  trial:
  # The raw frame on which they were drawn, from 1. Empty: they were drawn on a projection.
  frame:
  # An image or ROI file. Sources are sought only inside it.
  search_mask:

# Finding synapses and measuring their activity. What is left empty is estimated from the data.
extraction:
  # The glutamate channel, from 1.
  activity_channel: 1
  # The share of the accepted sources that may be expected to come from noise alone. It does not cover false
  # sources from motion.
  false_discovery_rate: 0.02
  # The glutamate indicator's decay time constant.
  decay_s:
  # The glutamate indicator's rise time constant.
  rise_s:
  # The size of a typical synapse in the image, as the standard deviation of a Gaussian.
  width_px:
  # The decay time constant of the other (calcium) channels.
  second_decay_s: 0.15
  # Changes slower than this belong to the baseline. Raise it for long-lasting responses.
  baseline_window_s: 4.0
  # The glutamate channel's pixel value without any light. F0, and so dF/F, depend on it.
  detector_offset:
  # The glutamate channel's gain: about the counts that one photon adds. More exactly, it is the noise
  # variance per count above the offset.
  detector_gain:

# When the stimuli came. Give one of `file`, `trigger` and `first_s`, and the run measures responses.
stimuli:
  # A table of onsets, an NWB file, or a TTL or photodiode trace; or a folder with one for each trial.
  file:
  # The ScanImage trigger that marks the stimuli, such as `auxTrigger0`.
  trigger:
  # For a protocol: the time of the first stimulus in each trial.
  first_s:
  # For a protocol: how many stimuli, or trains of pulses, each trial has.
  count: 1
  # For a protocol: the time from the start of one stimulus or train to the start of the next.
  interval_s:
  # The number of pulses in each train, such as 2 for pairs.
  pulses: 1
  # The time between the pulses of a train.
  pulse_interval_s:
  # How long each stimulus lasts, in place of what the file says. 0 makes each a brief pulse.
  duration_s:
  # Added to every onset: the delay of the display or of the response, or an offset between clocks.
  delay_s: 0.0
  # The unit of the file's times, where its headings do not say. One of: s, ms, frames_from_0,
  # frames_from_1.
  time_unit:
  # Whether the times count from the start of each trial, or from that of the whole experiment. Empty:
  # gluflow decides if the file leaves no doubt, and otherwise stops. One of: trial, experiment.
  clock:
  # The trace's column that marks the stimuli, or the NWB file's table of intervals, if it has several.
  channel:
  # The trace's column with a pulse for each frame. Empty: one with `frame` in its heading, if any.
  frame_channel:
  # A table of labels, such as `direction_deg`, with a row for each stimulus in the order given.
  label_file:
  # The columns, of the sample sheet or of the stimuli, whose values are the conditions to compare.
  compare: ["condition"]
  # The length of the baseline before a stimulus that lasts. Empty: at most the second half of the pause.
  baseline_s:
  # The amplitude above which a response is a success, in standard deviations of its noise.
  success_sd: 3.0

# SLAP2 recordings, which hold lines rather than frames.
slap2:
  # The rate of the traces and shifts. Empty: 200, or less if the scan visits its pixels less often.
  analysis_rate_hz:
  # The rate of the saved registered movie and of the alignment data.
  align_rate_hz: 80.0
  # Analyse integration ROIs (band scan) beside raster ROIs. A plan with nothing else needs no setting.
  integration_rois: false
  # Report raster ROIs' motion in depth, against the reference stack. A band scan always uses its stack.
  reference_stack: false
  # Start each trial where the red light comes on in channel 2, and analyse channel 1 alone.
  revolt: false
  # Undo the microscope's own motion correction within each frame, so that its steps cause no blur.
  undo_online_shifts: false

# Further copies of the results, for other programs.
export:
  # A curation file saved from the report. It rejects, merges and adds sources.
  curation:
  # Further columns for the glutamate assay's tables, by file, folder or pattern, as in `{"*": {animal:
  # m1}}`. A sample sheet's own columns arrive here.
  labels:
  # The smallest event that is listed and counted, in standard deviations of the noise.
  event_threshold_sd: 3.5
  # Write dF/F as tables, in long and in wide form. Empty: up to two million values.
  dff_table:
  # Write each trial's registered movie at the full frame rate: float32, so twice the raw size or more.
  # RoiSet.zip fits `imagej` and `ome-zarr`. The others lie on the trial's own canvas, as GIAnT's do. One
  # of: imagej, ome-zarr, tif, h5, zarr.
  registered_movie:
  # Write an NWB file. Describe the animal under `subject` and the recording under `session`.
  nwb: false
  # The animal, for NWB.
  subject:
    # Its name or number.
    id:
    # Its Latin name, such as `Mus musculus`.
    species:
    # Female, male, other or unknown. One of: F, M, O, U.
    sex: U
    # An ISO 8601 duration, such as `P90D` for 90 days.
    age:
    # Its genotype.
    genotype:
    # Anything else about it.
    description:
  # The recording session, for NWB.
  session:
    # When it began, with its time zone, such as `2026-03-14T09:30:00+01:00`.
    start_time:
    # The lab's name for it.
    id:
    # What was done.
    description: "Two-photon glutamate imaging"
    # Who did it, as `Last, First`.
    experimenter:
    # The laboratory.
    lab:
    # The institution.
    institution:
    # The brain area imaged.
    location: unknown
    # The glutamate indicator.
    indicator: unknown
    # The laser's wavelength.
    excitation_nm:

# Runs with `--profile slurm`. None of these changes a result.
cluster:
  # The account to charge. Empty: your default one.
  account:
  # The partition (queue) to submit to. Empty: the cluster's default.
  partition:
  # The quality of service, if your cluster asks for one.
  qos:
  # The most jobs in the queue at once.
  max_jobs: 50
  # The most cores that a job asks for.
  max_threads: 4
  # The most memory that a job asks for. Requests start at an estimate and double on each retry.
  max_memory_mb: 32000
  # The longest time that a job asks for. Requests start at an estimate and double on each retry.
  max_runtime_min: 720
  # Multiplies the time that jobs ask for. Raise it if they often run out, as on slow shared storage.
  time_scale: 1.0
  # How often a job is tried again after it was killed or met a passing fault. This also applies without a
  # cluster.
  retries: 2
  # Short jobs are submitted together, up to this many minutes of work. 0: submit each job alone.
  group_min: 5.0
  # The time limit of the controller, when `--submit` makes it a job too.
  controller_runtime_min: 2880
