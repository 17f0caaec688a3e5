"""What Snakemake lacks: input checks, the run lock, job records and cluster groups.

`earlier` and `replaced` see that nothing is lost. `experiment` finds the trials and each job's `params`,
`rules` answers the rule files, and `execute` calls a step's function. docs/architecture.md follows
a run through them.
"""
