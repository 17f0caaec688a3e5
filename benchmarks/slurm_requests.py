"""SLURM's requests beside what a local run's jobs used: `python benchmarks/slurm_requests.py RESULTS...`.

A request should cover the need, and be no more than three times it. No time limit is under two minutes.
"""

import sys
from pathlib import Path

from gluflow.config.sections import ClusterSettings
from gluflow.io import ledger
from gluflow.pipeline.schedule import Schedule, group_short_tasks

# Measured on SLURM: the processes above a submitted job, and their starts.
SNAKEMAKE_MB, START_S = 340, 10


def submissions(plan, schedule):
    """Yield the submissions that would be made, and each stage's first task as if it went alone."""
    tasks = list(plan.tasks.values())
    groups = group_short_tasks(schedule, "", plan, tasks)
    grouped = {name for group in groups for name in group.tasks}
    firsts = {task.stage: task for task in reversed(tasks)}.values()
    yield from groups
    yield from (
        schedule.alone("", plan, task) for task in tasks if task in firsts or task.name not in grouped
    )


def seconds_with(threads, receipt):
    if receipt.threads == threads:
        return receipt.seconds
    return receipt.cpu_s if threads == 1 else receipt.seconds / threads**0.5


def compare(results):
    plan = ledger.read_plan(results)
    cluster = ClusterSettings(max_threads=2).model_dump()
    schedule = Schedule(plan.settings["assay"], False, True, 1, cluster)
    print(f"  {'submission':<28}{'MB used':>8}{'asked':>7}{'ratio':>7}{'s used':>8}{'asked':>7}{'ratio':>7}")
    for job in submissions(plan, schedule):
        tasks = [plan.tasks[name] for name in job.tasks]
        receipts = [ledger.valid_receipt(results, task) for task in tasks]
        threads = [min(job.threads, plan.stages[task.stage]["threads"]) for task in tasks]
        used_mb, asked_mb = (
            max(each.memory_mb for each in receipts) + SNAKEMAKE_MB,
            schedule.memory_mb(job, 1),
        )
        used_s, asked_s = (
            sum(map(seconds_with, threads, receipts)) + START_S,
            60 * schedule.runtime_min(job, 1),
        )
        name = f"{len(tasks)} jobs together" if len(tasks) > 1 else tasks[0].name
        print(
            f"  {name:<28}{used_mb:>8}{asked_mb:>7}{asked_mb / used_mb:>7.1f}"
            f"{used_s:>8.0f}{asked_s:>7}{asked_s / used_s:>7.1f}"
        )


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(argument)
        compare(Path(argument))
