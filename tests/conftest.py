import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from gluflow.stages.environment import limit_libraries

limit_libraries()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of real public files, which are not ours to redistribute."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data is not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def gluflow():
    """Run the real command."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "gluflow", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **options)

    return run


@pytest.fixture(scope="session")
def run_stages():
    """Plan an experiment and do its pending jobs in this process, without Snakemake. Return their names."""
    from gluflow.formats import ledger
    from gluflow.formats.config import load_request
    from gluflow.formats.config_values import tidy
    from gluflow.runner.run import Run
    from gluflow.stages.execute import run_task

    def run(data, out, values=None, threads=1):
        data = [str(entry) for entry in (data if isinstance(data, list) else [data])]
        overrides = tidy({**(values or {}), "data": data, "out": str(out)}, Path.cwd(), "test")
        planned = Run(load_request([], overrides))
        planned.start()
        for place, tasks in planned.pending.items():
            for task in tasks:
                done = run_task(planned.results / place, planned.plans[place], task, threads)
                assert done, f"{task.name}: {ledger.read_fault(planned.results / place, task).reason}"
        planned.finish()
        return [
            f"{place}/{task.name}".lstrip("/") for place, tasks in planned.pending.items() for task in tasks
        ]

    return run
