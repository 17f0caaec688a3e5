"""What Snakemake lacks: input checks, the run lock, job records and cluster groups.

`experiment` finds the trials and each job's `params`, `rules` answers the rule files, and `execute` calls a
step's function. docs/architecture.md follows a run through them.
"""
