"""What the benchmarks share: the scenes, and measuring a command."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace

from gluflow.simulate.tissue import Scene

STANDARD = Scene()
SCENES = {
    "standard": STANDARD,
    "dim": replace(STANDARD, photons=0.2),
    "crowded": replace(STANDARD, synapses=70, spacing_px=2.5),
    "wide": Scene(height=256, width=256, rate_hz=100, frames=2500, dendrites=12, synapses=250, photons=2.5),
    "long": replace(STANDARD, trials=4, frames=40_000, bleach_s=1200),
}


def measure(*command):
    """Run a command; return its wall and CPU seconds, and the peak memory of its largest process."""
    began = time.perf_counter()
    process = subprocess.Popen([str(part) for part in command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {command}")
    wall_s, cpu_s = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
    return {"wall_s": wall_s, "cpu_s": cpu_s, "peak_mb": usage.ru_maxrss / 1024}


def run_gluflow(raw, results, *settings):
    """Measure a whole run on two cores, with `key=value` settings."""
    options = [part for setting in settings for part in ("--set", setting)]
    return measure(sys.executable, "-m", "gluflow", "run", raw, "--out", results, "--cores", 2, *options)


def show(**figures):
    """Print one JSON line."""
    rounded = {key: round(value, 3) if isinstance(value, float) else value for key, value in figures.items()}
    print(json.dumps(rounded), flush=True)
