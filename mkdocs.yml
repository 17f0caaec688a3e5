# The manual as a site. `make docs` builds it into site/, and fails on any broken link or anchor.
site_name: gluflow
site_description: From two-photon glutamate movies to synapses and their activity
use_directory_urls: false  # so that the pages open from a folder, without a server
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here: index.md
  - Tutorials:
      - From movies to events: tutorial.md
      - Tuning to gratings: tutorial-tuning.md
      - Release probability: tutorial-release.md
  - How-to guides:
      - Install gluflow: install.md
      - Write configs and sample sheets: configs.md
      - Give the stimuli: stimuli.md
      - Draw and import ROIs: annotations.md
      - Read the report: report.md
      - Correct the sources: curation.md
      - Make figures and export: publishing.md
      - Change, repeat or reproduce a run: reruns.md
      - Run on a cluster: cluster.md
      - Analyse volumes and mROI scans: planes.md
      - Analyse SLAP2 data: slap2.md
      - Move from GIAnT: from-giant.md
      - Use Snakemake directly: snakemake.md
  - Other assays:
      - Heart cells: cardiomyocyte.md
      - Plates of synapses: synapse_plate.md
      - Astrocytes: astrocyte.md
      - Cell traces: cell_traces.md
  - Explanation:
      - Methods: methods.md
      - Responses to stimuli: responses.md
      - Validation: validation.md
      - Speed and memory: benchmarks.md
      - Architecture: architecture.md
  - Reference:
      - Inputs: inputs.md
      - Outputs: outputs.md
      - Commands: commands.md
      - Settings: settings.md
      - Python API: api.md
      - Glossary: glossary.md
