# Account, partition and caps are settings (`cluster.*`): there is nothing to edit here.
executor: slurm
jobs: 50
local-cores: 1
latency-wait: 60
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 10
slurm-pass-command-as-script: true
slurm-jobname-prefix: gluflow
slurm-logdir: logs/slurm
