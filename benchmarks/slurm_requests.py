"""SLURM's requests beside what a local run's jobs used: `python benchmarks/slurm_requests.py RESULTS...`.

A request should cover the need, and be no more than three times it. No time limit is under two minutes.
"""

import sys
from dataclasses import replace
from pathlib import Path

from gluflow.config.sections import ClusterSettings
from gluflow.pipeline.experiment import read_experiment, step_of, steps_of
from gluflow.pipeline.records import finished_jobs
from gluflow.pipeline.schedule import GROUP_MB, Schedule, group_short_jobs, job_memory_mb

# Measured on SLURM: the processes above a submitted job, and their starts.
SNAKEMAKE_MB, START_S = 340, 10


def submissions(experiment, schedule):
    """Yield the submissions that would be made, and each step's first job as if it went alone."""
    jobs = list(experiment.jobs)
    groups = group_short_jobs(schedule, "", experiment, jobs)
    grouped = {job for group in groups for job in group.jobs}
    firsts = {step_of(job): job for job in reversed(jobs)}.values()
    yield from groups
    yield from (schedule.alone("", experiment, job) for job in jobs if job in firsts or job not in grouped)


def seconds_with(threads, record):
    """Local jobs share their cores, so only the CPU time carries over."""
    return record.cpu_s / threads**0.5


def compare(results):
    experiment = read_experiment(results)
    finished, assay = finished_jobs(results, experiment), experiment.settings["assay"]
    schedule = Schedule(assay, False, True, 1, ClusterSettings(max_threads=2).model_dump())
    print(f"  {'submission':<28}{'MB used':>8}{'asked':>7}{'ratio':>7}{'s used':>8}{'asked':>7}{'ratio':>7}")
    for submission in submissions(experiment, schedule):
        jobs, is_group = submission.jobs, len(submission.jobs) > 1
        records = [finished[job] for job in jobs]
        threads = [min(submission.threads, steps_of(assay)[step_of(job)].threads) for job in jobs]
        used_mb = max(record.memory_mb for record in records) + SNAKEMAKE_MB + is_group * GROUP_MB
        used_s = sum(map(seconds_with, threads, records)) + START_S
        # Memory grows with the threads, so the request is that for as many as the local jobs had.
        expected_mb = max(job_memory_mb(experiment, job, finished[job].threads) for job in jobs)
        submission = replace(submission, memory_mb=expected_mb)
        asked_mb, asked_s = schedule.memory_mb(submission, 1), 60 * schedule.runtime_min(submission, 1)
        name = f"{len(jobs)} jobs together" if is_group else jobs[0]
        print(
            f"  {name:<28}{used_mb:>8}{asked_mb:>7}{asked_mb / used_mb:>7.1f}"
            f"{used_s:>8.0f}{asked_s:>7}{asked_s / used_s:>7.1f}"
        )


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(argument)
        compare(Path(argument))
