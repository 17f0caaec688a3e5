"""Threads, memory and time for each job, and which jobs share a submission to the cluster."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gluflow.pipeline.experiment import Experiment, step_of, steps_of
from gluflow.pipeline.job import Cost

SCHEDULE = "work/schedule.json"
GROUP_DONE = "work/groups/{group}.done"
# The margins are empirical; benchmarks/slurm_requests.py holds them against what jobs use.
MEMORY_MARGIN = 1.3
SNAKEMAKE_MB = 300  # a submitted job runs under two further Snakemake processes
GROUP_MB = 200  # and a group under a third, with the fork server
THREAD_MB, MOST_PARTS_AT_ONCE = 250, 4  # each further thread holds a part of the data, up to so many parts
TIME_MARGIN = 2.2  # for slower processors and disks than those that the estimates follow
START_S = 30  # Snakemake's starts, and kernels that are compiled on first use
SHORTEST_MIN = 2
SECONDS_PER_THREAD = 30  # less work than this does not earn another core of a cluster
# Spreading a step over submissions costs two more rounds of queueing and polling, of about a minute each.
WIDE_S = 120  # a step with more work than this is spread
LANE_S = 30  # over submissions with this much: each takes 15 s to start, and most jobs need half their plan


@dataclass(frozen=True)
class Submission:
    """One job or a group of jobs from one experiment's folder, and what they are expected to use."""

    folder: str
    jobs: list[str]
    threads: int
    memory_mb: int
    seconds: float


@dataclass(frozen=True)
class Schedule:
    """What the controller has decided. It is stored, since each cluster job reads the Snakefile again."""

    assay: str
    batch: bool
    on_cluster: bool
    cores: int
    cluster: dict[str, Any]
    groups: list[Submission] = field(default_factory=list)
    threads: dict[str, int] = field(default_factory=dict)  # of local jobs, by `folder/job`
    least_memory_mb: int = 0  # the site's defaults
    least_runtime_min: int = 0
    lone_steps: list[str] = field(default_factory=list)  # those that the site gives resources of their own
    run_id: str = ""
    digests: dict[str, str] = field(default_factory=dict)  # of each stored experiment, by folder

    def alone(self, folder: str, experiment: Experiment, job: str) -> Submission:
        """Return a job as a submission of its own."""
        seconds = experiment.jobs[job]["seconds"]
        if self.on_cluster:
            threads = min(self.cluster["max_threads"], math.ceil(seconds / SECONDS_PER_THREAD))
        elif seconds > Cost().seconds:
            threads = self.threads.get(f"{folder}/{job}", self.cores)
        else:
            threads = 1
        threads = max(1, min(threads, _most_threads(experiment, job)))
        return Submission(
            folder,
            [job],
            threads,
            job_memory_mb(experiment, job, threads),
            _seconds(experiment, job, threads),
        )

    def memory_mb(self, submission: Submission, attempt: int) -> int:
        """Return the memory to ask for. Locally it only limits how many jobs run at once."""
        if not self.on_cluster:
            return submission.memory_mb * attempt
        first = MEMORY_MARGIN * submission.memory_mb + SNAKEMAKE_MB
        first += GROUP_MB if len(submission.jobs) > 1 else 0
        first = max(first, self.least_memory_mb)
        return min(self.cluster["max_memory_mb"], math.ceil(first * 2 ** (attempt - 1)))

    def runtime_min(self, submission: Submission, attempt: int) -> int:
        """Return the time limit to ask for."""
        first = max(SHORTEST_MIN, math.ceil((TIME_MARGIN * submission.seconds + START_S) / 60))
        first = max(first * self.cluster["time_scale"], self.least_runtime_min)
        return min(self.cluster["max_runtime_min"], math.ceil(first * 2 ** (attempt - 1)))


def share_cores(pending: Mapping[str, Sequence[str]], cores: int) -> dict[str, int]:
    """Give each job one core, and share all among those of a step's last, part-filled round."""
    left = Counter(step_of(job) for jobs in pending.values() for job in jobs)
    last_round = {step: count % cores for step, count in left.items()}
    threads = {}
    for folder, jobs in pending.items():
        for job in jobs:
            step = step_of(job)
            threads[f"{folder}/{job}"] = cores // last_round[step] if left[step] <= last_round[step] else 1
            left[step] -= 1
    return threads


def group_short_jobs(
    schedule: Schedule, folder: str, experiment: Experiment, pending: Sequence[str]
) -> list[Submission]:
    """Join short jobs, so that the results come soon and the submissions are few.

    A step with much work is spread over submissions that run side by side. The steps between such ones share
    submissions. Being in the assay's order, groups never wait for each other in a ring.

    Snakemake's own groups would discard the finished members when one fails, and start anew for each member.
    """
    limit_s = 60 * min(schedule.cluster["group_min"], schedule.cluster["max_runtime_min"] / 4)
    lanes: list[list[Submission]] = [[]]
    for step, jobs in itertools.groupby(pending, step_of):
        members = [schedule.alone(folder, experiment, job) for job in jobs]
        n_lanes = _count_lanes(members, schedule.cluster["max_jobs"], limit_s)
        if step in schedule.lone_steps:
            lanes.append([])
        elif n_lanes > 1:
            lanes += [*_deal(members, n_lanes), []]
        else:
            lanes[-1] += members
    groups = [members for lane in lanes for members in _cut(lane, limit_s)]
    return [_join(experiment, members) for members in groups if len(members) > 1]


def _count_lanes(members: Sequence[Submission], max_jobs: int, limit_s: float) -> int:
    total_s = sum(member.seconds for member in members)
    return min(len(members), max_jobs, int(total_s / LANE_S)) if total_s > min(WIDE_S, limit_s) else 1


def _deal(members: Sequence[Submission], n_lanes: int) -> list[list[Submission]]:
    """Give each job, the longest first, to the lane with the least work."""
    lanes: list[list[Submission]] = [[] for _ in range(n_lanes)]
    filled_s = [0.0] * n_lanes
    for member in sorted(members, key=lambda member: -member.seconds):
        emptiest = filled_s.index(min(filled_s))
        lanes[emptiest].append(member)
        filled_s[emptiest] += member.seconds
    return lanes


def _cut(lane: Sequence[Submission], limit_s: float) -> list[list[Submission]]:
    groups: list[list[Submission]] = []
    filled_s = math.inf
    for member in lane:
        if filled_s + member.seconds > limit_s:
            groups.append([])
            filled_s = 0
        groups[-1].append(member)
        filled_s += member.seconds
    return groups


def _join(experiment: Experiment, members: Sequence[Submission]) -> Submission:
    jobs = [job for member in members for job in member.jobs]
    threads = max(member.threads for member in members)
    memory_mb = max(job_memory_mb(experiment, job, threads) for job in jobs)
    seconds = sum(_seconds(experiment, job, threads) for job in jobs)
    return Submission(members[0].folder, jobs, threads, memory_mb, seconds)


def _most_threads(experiment: Experiment, job: str) -> int:
    return steps_of(experiment.settings["assay"])[step_of(job)].threads


def job_memory_mb(experiment: Experiment, job: str, threads: int) -> int:
    """Return what a job is expected to use with so many threads."""
    n_further = min(threads, _most_threads(experiment, job), MOST_PARTS_AT_ONCE) - 1
    return experiment.jobs[job]["memory_mb"] + THREAD_MB * n_further


def _seconds(experiment: Experiment, job: str, threads: int) -> float:
    """Threads never divide the time fully."""
    return experiment.jobs[job]["seconds"] / math.sqrt(min(threads, _most_threads(experiment, job)))
