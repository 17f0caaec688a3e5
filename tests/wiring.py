"""Jobs as the rule files wire them, without the cost of Snakemake's scheduler."""

import contextlib
import io
import pkgutil
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

from gluflow.config.root import Settings
from gluflow.pipeline import attach, launch, records
from gluflow.pipeline.execute import run_here
from gluflow.pipeline.experiment import step_of, steps_of
from gluflow.pipeline.job import Job


@cache
def read_rules(assay):
    """Return the Snakefile's pipeline, and each step's output patterns by name."""
    from snakemake.api import SnakemakeApi
    from snakemake.settings.types import ConfigSettings, OutputSettings, ResourceSettings

    seen, real = [], attach.attach

    def spy(workflow, config):
        seen.extend([workflow, real(workflow, config)])
        return seen[-1]

    quiet = contextlib.redirect_stderr(io.StringIO())
    with mock.patch.object(attach, "attach", spy), quiet, SnakemakeApi(OutputSettings()) as api:
        config = ConfigSettings(config={"assay": assay})
        api.workflow(ResourceSettings(), config, snakefile=launch.snakefiles()[0]).list_rules()
    workflow, pipeline = seen
    outputs = {
        step: {
            name: re.sub(r",.*?}", "}", file).removeprefix(pipeline.prefix)  # without constraints
            for name, file in workflow.get_rule(step).output.items()
            if name != "record"
        }
        for step in pipeline.rules
    }
    return pipeline, outputs


class Paths:
    """The glutamate rules' patterns by input name, as in `paths.REGISTRATION`."""

    def __getattr__(self, name):
        if not name.isupper():
            raise AttributeError(name)
        rules = read_rules("glutamate")[0].rules.values()
        patterns = {key.upper(): pattern for rule in rules for key, pattern in rule.patterns.items()}
        return patterns[name]


paths = Paths()


@dataclass(frozen=True)
class Setup:
    """What any step can be run on."""

    results: Path
    settings: Settings
    trials: tuple


def job_of(step, setup):
    """The job of a step on these trials. Its extras go straight into the results."""
    results, settings, trials = setup.results, setup.settings, setup.trials
    pipeline, outputs = read_rules(settings.assay)

    def path(pattern, trial):
        return Path(results, pattern.format(trial=trial.id, path=trial.path))

    inputs = {
        name: {trial.id: path(pattern, trial) for trial in trials}
        for name, pattern in pipeline.rules[step].patterns.items()
    }
    written = {name: path(pattern, trials[0]) for name, pattern in outputs[step].items()}
    return Job(results, settings, tuple(trials), inputs, written, extras=results)


def run_step(step, setup):
    """Call a step's function, and return its job."""
    job = job_of(step, setup)
    pkgutil.resolve_name(f"gluflow.{steps_of(job.settings.assay)[step].function}")(job)
    return job


def run_job(run, folder, job, threads=1):
    """Do a job of a started run in this process."""
    pipeline, outputs = read_rules(run.request.config.assay)
    trial = run.experiments[folder].trials_of[job][0]
    files = {
        name: file.format(trial=trial.id, path=trial.path) for name, file in outputs[step_of(job)].items()
    }
    with mock.patch.multiple(pipeline, results=run.results, experiment=run.experiments.get):
        run_here(pipeline.rules[step_of(job)].call(folder, job, files, threads))
    attempt = records.read_attempt(run.results / folder, job)
    assert attempt is None, f"{job}: {attempt.reason}"
    assert [file for file in files.values() if not (run.results / folder / file).exists()] == []
