"""What the benchmarks share: the scenes, and measuring a command."""

import json
import subprocess
import sys
from dataclasses import replace

from gluflow.assays.glutamate.simulate.tissue import Scene

STANDARD = Scene()
SCENES = {
    "standard": STANDARD,
    "dim": replace(STANDARD, photons=0.2),
    "crowded": replace(STANDARD, synapses=70, spacing_px=2.5),
    "wide": Scene(height=256, width=256, rate_hz=100, frames=2500, dendrites=12, synapses=250, photons=2.5),
    "long": replace(STANDARD, trials=4, frames=40_000, bleach_s=1200),
}
# The fork server outlives the command by a moment, so the stopwatch adopts it (PR_SET_CHILD_SUBREAPER).
STOPWATCH = """
import contextlib, ctypes, os, resource, subprocess, sys, time
ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)
began = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
wall_s = time.perf_counter() - began
with contextlib.suppress(ChildProcessError):
    while True:
        os.wait()
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(wall_s, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status != 0)
"""


def measure(*command):
    """Run a command; return its wall and CPU seconds, and the peak memory of its largest process."""
    # Through a small process, since a child starts out with its parent's peak memory on its record.
    done = subprocess.run([sys.executable, "-S", "-c", STOPWATCH, *map(str, command)], stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(f"Failed: {command}")
    return dict(zip(("wall_s", "cpu_s", "peak_mb"), map(float, done.stdout.split()), strict=True))


def run_gluflow(raw, results, *settings):
    """Measure a whole run on two cores, with `key=value` settings."""
    options = [part for setting in settings for part in ("--set", setting)]
    return measure(sys.executable, "-m", "gluflow", "run", raw, "--out", results, "--cores", 2, *options)


def show(**figures):
    """Print one JSON line."""
    rounded = {key: round(value, 3) if isinstance(value, float) else value for key, value in figures.items()}
    print(json.dumps(rounded), flush=True)
