# Always in force, on top of the chosen profile.
keep-going: true
scheduler: greedy
# A rule only hands its job to a process that is already warm. Without this, each would start Snakemake anew.
force-use-threads: true
# Job records notice changed settings, inputs and algorithms, also in a copied folder.
rerun-triggers: mtime
# Files appear whole or not at all, and a job's record comes last.
ignore-incomplete: true
# gluflow locks the results itself, in a way that a kill cannot leave behind.
nolock: true
