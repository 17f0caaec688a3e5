# The config and the data are checked here, before any job. `plan` then tells each rule its jobs' inputs,
# settings and resources, as the assay declares them in assays/<assay>/stages/plan.py.
# Rules that the summaries wait for have a priority, so that the small jobs fill idle cores.
from gluflow.pipeline.attach import attach
from gluflow.pipeline.rules import GROUP_MARK
from gluflow.steps import paths

plan = attach(workflow)

# Jobs use the Python that started the run, so `--sdm conda` is never needed. This is its recipe.
ENVIRONMENT = "../../envs/environment.yaml"
COMMAND = (
    '"$GLUFLOW_PYTHON" -P -m gluflow.pipeline'
    " {params.folder} {threads} {params.tasks} >> {log} 2>&1"
)


workdir: plan.results


wildcard_constraints:
    experiment="[A-Za-z0-9_-]+",
    trial="[A-Za-z0-9_-]+",
    path="[0-9]+",
    group="[0-9]+",


workflow.localrules(*plan.local_stages())


onstart:
    plan.start()


onsuccess:
    plan.finish()


onerror:
    plan.finish()
