usage:
  mandatory-flags:
    desc: >-
      Install the package first (`pip install .` in the checkout), since the rules call it, and name a config.
    flags: --configfile config/config.yaml
  software-stack-deployment:
    conda: false
    singularity: false
    singularity+conda: false
  report: true
