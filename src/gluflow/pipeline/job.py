"""How an assay declares a step, and what the step's function is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from gluflow.config.root import Settings
from gluflow.pipeline.trial import Trial

PIXEL_SIZE = "acquisition.pixel_size_um"


class Cost(NamedTuple):
    """A job's expected peak memory and its time on one core, on the machine of docs/benchmarks.md."""

    memory_mb: float = 300
    seconds: float = 0.1


@dataclass(frozen=True)
class Step:
    """What a rule runs, and what goes into its `params`. The rule of the same name lists its files.

    Attributes
    ----------
    name
        The rule's name.
    function
        The function that takes a `Job`, as `module:name` below `gluflow`. No result depends on this text.
    per
        What one job is about.
    version
        The algorithm's version. Raise it when results change: finished runs then redo this step onwards.
    settings
        The top-level settings that it reads. It sees no others, and runs again if one of them changes, or a
        file that one names.
    ignores
        Dotted names within those settings that cannot change its result. A step that ignores the pixel size
        finds it empty, in its trials too.
    key
        Returns anything else that the result depends on, as JSON. It is called before any job, so it may
        also check the input and raise `GluflowError`.
    cost
        The estimate for a job on the given trials.
    threads
        How many threads it can keep busy.
    early
        Whether it is part of a run with `stop_after: registration`.
    applies
        Whether an experiment has this step at all.
    needs_raw
        Whether its job on the given trials opens their raw files. Default: all but those per experiment do.
    skips
        The steps whose files its rule names, but that an experiment with these trials does not read.
    warm_up_jit
        A function without arguments that compiles its kernels, to be run beside the earlier steps.
    pooled
        Its CSV tables that a batch also joins, under the same names in the batch's own folder.
    """

    name: str
    function: str
    per: Literal["trial", "path", "experiment"]
    version: int = 1
    settings: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()
    key: Callable[[Sequence[Trial], Settings], Any] = lambda trials, settings: None
    cost: Callable[[Sequence[Trial]], Cost] = lambda trials: Cost()
    threads: int = 1
    early: bool = False
    applies: Callable[[Sequence[Trial], Settings], bool] = lambda trials, settings: True
    needs_raw: Callable[[Sequence[Trial]], bool] | None = None
    skips: Callable[[Sequence[Trial]], tuple[str, ...]] = lambda trials: ()
    warm_up_jit: str = ""
    pooled: tuple[str, ...] = ()

    def opens_raw(self, trials: Sequence[Trial]) -> bool:
        """Say whether a job cannot be done once the trials' raw files are archived."""
        return self.needs_raw(trials) if self.needs_raw else self.per != "experiment"


@dataclass(frozen=True)
class Job:
    """One job of a rule, as the step's function sees it.

    Attributes
    ----------
    results
        The experiment's results folder.
    settings
        Only the sections that the step declares.
    trials
        What the job is about, in order: one trial, one imaging path's, or the whole experiment's.
    inputs
        By its name in the rule, each input's file for each trial id. Use `input`.
    outputs
        The rule's outputs, by name.
    extras
        Where to write the files that a rule cannot promise, because their names or their existence depend on
        the data. When the job succeeds they move to the same place below `results`, and into its record.
    threads
        How many threads it may use.
    failures
        The function puts here why a trial is unusable, by trial id.
    """

    results: Path
    settings: Settings
    trials: tuple[Trial, ...]
    inputs: Mapping[str, Mapping[str, Path]]
    outputs: Mapping[str, Path]
    extras: Path
    threads: int = 1
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def trial(self) -> Trial:
        """The trial of a per-trial job."""
        (trial,) = self.trials
        return trial

    @property
    def path(self) -> int:
        """The imaging path of a per-trial or per-path job."""
        return self.trials[0].path

    def input(self, name: str, trial: Trial | None = None) -> Path:
        """Return the input's file for a trial, which may be that of its imaging path. Default: the first."""
        return self.inputs[name][(trial or self.trials[0]).id]


def pixels(trial: Trial) -> int:
    """Count the pixels of a frame that are sampled."""
    return int(trial.details.get("n_pixels", trial.shape[2] * trial.shape[3]))


def samples(trials: Sequence[Trial]) -> int:
    """Count the trials' samples, over all frames and channels."""
    return sum(trial.shape[0] * trial.shape[1] * pixels(trial) for trial in trials)
