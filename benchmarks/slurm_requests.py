"""SLURM's requests beside what the jobs used: `python benchmarks/slurm_requests.py RESULTS...`.

A request should cover the need, and be no more than three times it.
"""

import sys
from pathlib import Path

from gluflow.formats import ledger
from gluflow.runner.schedule import Schedule
from gluflow.settings.cluster import ClusterSettings

SNAKEMAKE_MB = 260  # the two Snakemake processes above a submitted job, measured on SLURM
START_S = 90  # their starts, and compiling the kernels on a first run


def compare(results):
    plan = ledger.read_plan(results)
    schedule = Schedule(plan.settings["assay"], False, True, 1, ClusterSettings().model_dump())
    print(f"{results}: {len(plan.trials)} trial(s) of {plan.trials[0]['shape']}")
    print(f"  {'stage':<16}{'MB needed':>10}{'asked':>7}{'ratio':>7}{'s needed':>10}{'asked':>7}{'ratio':>7}")
    for stage in plan.stages:
        tasks = [task for task in plan.tasks.values() if task.stage == stage]
        used = [(ledger.valid_receipt(results, task), task) for task in tasks]
        receipt, task = max(used, key=lambda pair: pair[0].memory_mb)
        job = schedule.alone("", plan, task)
        need_mb, ask_mb = receipt.memory_mb + SNAKEMAKE_MB, schedule.memory_mb(job, 1)
        need_s, ask_s = receipt.cpu_s / job.threads**0.5 + START_S, 60 * schedule.runtime_min(job, 1)
        print(
            f"  {stage:<16}{need_mb:>10}{ask_mb:>7}{ask_mb / need_mb:>7.1f}"
            f"{need_s:>10.0f}{ask_s:>7}{ask_s / need_s:>7.1f}"
        )


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        compare(Path(argument))
