"""How an assay declares its stages to the planner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from gluflow.config.root import Settings
from gluflow.pipeline.trial import Trial


class Cost(NamedTuple):
    """What a job is expected to use: its peak memory, and its time on one core.

    Estimates follow the machine of docs/benchmarks.md, and requests add a margin.
    """

    memory_mb: float = 300
    seconds: float = 0.1


@dataclass(frozen=True)
class Stage:
    """One rule of the workflow, and what its results depend on.

    Attributes
    ----------
    name
        The rule's name.
    module
        `<assay>.<module>`, `shared.<module>` or `calcium.<module>`, whose `run(job)` does the work.
        It is part of the digest; `environment.stage_module` says where the module lies.
    per
        What one job is about.
    version
        Raise it whenever the code's results change: finished runs then redo this stage and what follows.
    settings
        The top-level settings that it reads. It sees no others, and runs again if one changes,
        or a file that one names.
    ignores
        Dotted names within those sections that cannot change its result.
    needs
        Earlier stages whose results it reads, for its own trials. One that is not planned is left out.
    after
        Earlier stages that must have finished, but whose running again is no reason for this one to.
    key
        Anything else that the result depends on, as JSON. It is worked out before any job,
        so it may also check the input and raise `GluflowError`.
    cost
        The estimate for a job on the given trials.
    threads
        How many threads it can keep busy.
    local
        Always a matter of seconds, so never submitted to the cluster.
    early
        Part of a run with `stop_after: registration`.
    applies
        Whether the experiment's trials need it at all.
    """

    name: str
    module: str
    per: Literal["trial", "path", "experiment"]
    version: int = 1
    settings: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    key: Callable[[Sequence[Trial], Settings], Any] | None = None
    cost: Callable[[Sequence[Trial]], Cost] = lambda trials: Cost()
    threads: int = 1
    local: bool = False
    early: bool = False
    applies: Callable[[Sequence[Trial]], bool] = lambda trials: True


def pixels(trial: Trial) -> int:
    """How many pixels of a frame are sampled."""
    return int(trial.details.get("n_pixels", trial.shape[2] * trial.shape[3]))


def samples(trials: Sequence[Trial]) -> int:
    """How many samples the trials hold, over all frames and channels."""
    return sum(trial.shape[0] * trial.shape[1] * pixels(trial) for trial in trials)
