"""How pending tasks become Snakemake jobs: their threads, their requests, and which share a submission."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from gluflow.io.ledger import Plan, Task
from gluflow.pipeline.stage import Cost

SCHEDULE = "work/schedule.json"
MEMORY_MARGIN = 1.3
SNAKEMAKE_MB = 300  # a submitted job runs under two further Snakemake processes
TIME_MARGIN = 2.2  # for slower processors and disks than those that the estimates follow
START_S = 30  # Snakemake's two starts, and kernels that are compiled on first use
SHORTEST_MIN = 2
SECONDS_PER_THREAD = 30  # less work than this does not earn another core of a cluster


@dataclass(frozen=True)
class Submission:
    """The tasks of one Snakemake job, and what they are expected to use."""

    folder: str
    tasks: list[str]
    threads: int
    memory_mb: int
    seconds: float


@dataclass(frozen=True)
class Schedule:
    """What the rules need to know. It is stored, since each cluster job reads the Snakefile again."""

    assay: str
    batch: bool
    on_cluster: bool
    cores: int
    cluster: dict[str, Any]
    groups: list[Submission] = field(default_factory=list)
    threads: dict[str, int] = field(default_factory=dict)  # of local tasks, by folder and name

    def alone(self, folder: str, plan: Plan, task: Task) -> Submission:
        """A task as a job of its own."""
        most = plan.stages[task.stage]["threads"]
        if self.on_cluster:
            threads = min(self.cluster["max_threads"], math.ceil(task.seconds / SECONDS_PER_THREAD))
        else:
            threads = (
                self.threads.get(f"{folder}/{task.name}", self.cores) if task.seconds > Cost().seconds else 1
            )
        threads = max(1, min(most, threads))
        return Submission(folder, [task.name], threads, task.memory_mb, _seconds(plan, task, threads))

    def memory_mb(self, submission: Submission, attempt: int) -> int:
        """The memory to ask for. Locally it only limits how many jobs run at once."""
        if not self.on_cluster:
            return submission.memory_mb * attempt
        first = MEMORY_MARGIN * submission.memory_mb + SNAKEMAKE_MB
        return min(self.cluster["max_memory_mb"], math.ceil(first * 2 ** (attempt - 1)))

    def runtime_min(self, submission: Submission, attempt: int) -> int:
        """The time limit to ask for."""
        first = max(SHORTEST_MIN, (TIME_MARGIN * submission.seconds + START_S) // 60)
        first *= self.cluster["time_scale"]
        return min(self.cluster["max_runtime_min"], math.ceil(first * 2 ** (attempt - 1)))


def share_cores(pending: dict[str, Sequence[Task]], cores: int) -> dict[str, int]:
    """Give each task one core, and share all among those of a stage's last, part-filled round."""
    left = Counter(task.stage for tasks in pending.values() for task in tasks)
    last_round = {stage: count % cores for stage, count in left.items()}
    threads = {}
    for folder, tasks in pending.items():
        for task in tasks:
            sharing = last_round[task.stage]
            threads[f"{folder}/{task.name}"] = cores // sharing if left[task.stage] <= sharing else 1
            left[task.stage] -= 1
    return threads


def group_short_tasks(
    schedule: Schedule, folder: str, plan: Plan, pending: Sequence[Task]
) -> list[Submission]:
    """Join neighbouring short tasks. Stretches of a runnable order cannot wait for each other in a circle.

    Snakemake's own groups would discard the finished members when one fails.
    """
    limit_s = 60 * min(schedule.cluster["group_min"], schedule.cluster["max_runtime_min"] / 4)
    stretches: list[list[Submission]] = []
    filled_s = math.inf
    for task in pending:
        member = schedule.alone(folder, plan, task)
        if filled_s + member.seconds > limit_s:
            stretches.append([])
            filled_s = 0
        stretches[-1].append(member)
        filled_s += member.seconds
    return [_join(plan, members) for members in stretches if len(members) > 1]


def _join(plan: Plan, members: Sequence[Submission]) -> Submission:
    names = [name for member in members for name in member.tasks]
    threads = max(member.threads for member in members)
    seconds = sum(_seconds(plan, plan.tasks[name], threads) for name in names)
    return Submission(members[0].folder, names, threads, max(each.memory_mb for each in members), seconds)


def _seconds(plan: Plan, task: Task, threads: int) -> float:
    """Threads never divide the time fully."""
    return task.seconds / math.sqrt(min(threads, plan.stages[task.stage]["threads"]))
