# Always in force, on top of the chosen profile.
keep-going: true
rerun-incomplete: true
scheduler: greedy
# gluflow's receipts notice changed settings, inputs and algorithms, even after a killed run.
rerun-triggers: mtime
