import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hypothesis import settings

from gluflow.pipeline.environment import limit_libraries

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
    from gluflow.config.loading import load_request
    from gluflow.config.parsing import tidy
    from gluflow.pipeline.run import Run

    from .wiring import run_job

    def run(data, out, values=None, threads=1):
        data = [str(entry) for entry in (data if isinstance(data, list) else [data])]
        overrides = tidy({**(values or {}), "data": data, "out": str(out)}, Path.cwd(), "test")
        planned = Run(load_request([], overrides))
        planned.start()
        pending = [(folder, job) for folder, jobs in planned.pending.items() for job in jobs]
        for folder, job in pending:
            run_job(planned, folder, job, threads)
        planned.finish()
        return [f"{folder}/{job}".lstrip("/") for folder, job in pending]

    return run


@pytest.fixture(scope="session")
def tiny_raw(tmp_path_factory):
    """Three short, bright trials at 100 Hz."""
    from gluflow.assays.glutamate.simulate.raster import write_recording
    from gluflow.assays.glutamate.simulate.tissue import Scene

    folder = tmp_path_factory.mktemp("tiny") / "raw"
    scene = Scene(
        height=24, width=48, rate_hz=100, frames=500, dendrites=2, synapses=6, photons=12, motion_px=1
    )
    write_recording(folder, scene, seed=1)
    return folder


@pytest.fixture(scope="session")
def tiny_run(tiny_raw):
    """The arguments that analyse those trials, but for --out."""
    return ["run", tiny_raw, "--set", "acquisition.frame_rate_hz=100"]


@pytest.fixture(scope="session")
def tiny_results(gluflow, tiny_run, tiny_raw):
    """Their results from one unbroken local run. Copy them before changing anything."""
    out = tiny_raw.parent / "results"
    finished = gluflow(*tiny_run, "--out", out, "--cores", 2)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return out


@pytest.fixture(scope="session")
def paired_pulses(tmp_path_factory, run_stages):
    """Pairs of pulses before and after a drug: the folder, the settings, the truth and what was released."""
    from dataclasses import replace

    from gluflow.assays.glutamate.simulate import pulses

    folder, scene = tmp_path_factory.mktemp("pairs"), replace(pulses.DEMO, trials=2, width=48, synapses=6)
    truth, released_dff = pulses.write_pairs(folder / "raw", scene)
    settings = {"acquisition": {"frame_rate_hz": scene.rate_hz}, "stimuli": pulses.protocol(scene)}
    run_stages(folder / "samples.csv", folder / "out", settings)
    return folder, settings, truth, released_dff


@pytest.fixture
def start_gluflow():
    """Start the real command in a process group of its own, which is killed after the test."""
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "gluflow", *map(str, arguments)]
        # A shell's background jobs inherit a deafness to Ctrl-C.
        hear = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "preexec_fn": hear}
        started.append(subprocess.Popen(command, start_new_session=True, **options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stdout.close()


@pytest.fixture(scope="session")
def wait_until():
    """Wait for a function to return something true, and return that."""

    def wait(condition, pause_s=0.05, timeout_s=400):
        deadline = time.monotonic() + timeout_s
        while not (value := condition()):
            assert time.monotonic() < deadline, "waited in vain"
            time.sleep(pause_s)
        return value

    return wait


@pytest.fixture(scope="session")
def receipts():
    """When each finished job of a results folder finished, by its name."""

    def read(results):
        done = results / "work/done"
        return {
            str(path.relative_to(done))[:-5]: json.loads(path.read_text())["finished_s"]
            for path in done.rglob("[!.]*.json")
        }

    return read
