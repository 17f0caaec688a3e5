# Plates of stimulated synapses. An S3T folder needs only the first three lines:
# its *_Analysis.xml files, Andor file and plateLayout_*.csv files say the rest.
assay: synapse_plate
data: raw # a plate's folder, or a folder with plates up to six levels below it
out: results

acquisition:
  frame_rate_hz: 33.33 # leave out if the analysis files give the exposure time

synapse_plate:
  # A value here holds for every analysis, and overrides the analysis files.
  singular_vector: 0 # 0 finds the response whatever the bleaching and hot pixels
  bleaching: global # linInt, the default, suits short movies that hardly bleach
  # With `analyses`, the analysis files are not read. They run in alphabetical order.
  analyses:
    1_burst:
      frames: "330:end"
      stimulus_hz: 0.25
      delay_ms: 900 # start the window a little before the stimulus, and end it at rest
      partial_hz: 10 # measure each of ten pulses on its own
      partial_delay_ms: 100
      partial_pulses: 10
    2_single:
      frames: "1:329"
      reuse_mask: true # the burst shows the synapses best
      stimulus_hz: 0.5
      delay_ms: 900
      pulses: 4 # windows that are averaged
