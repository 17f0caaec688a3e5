# A rule names the files that it reads and writes, relative to the results folder. `steps.NAME` adds that
# folder, and gives the rule its params and resources as src/gluflow/assays/<assay>/steps declares them.
from types import SimpleNamespace

from gluflow.pipeline.attach import attach
from gluflow.pipeline.experiment import SAFE_NAME

pipeline = attach(workflow, config)  # checks the config and the data, before any job
steps = SimpleNamespace(**pipeline.rules)


wildcard_constraints:
    experiment=SAFE_NAME,
    trial=SAFE_NAME,
    path="[0-9]+",
    group="[0-9]+",


onstart:
    pipeline.on_start()


onsuccess:
    pipeline.on_end()


onerror:
    pipeline.on_end()
