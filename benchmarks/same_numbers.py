"""Show that a change to the code changes no number.

    python benchmarks/same_numbers.py record BEFORE [CASE...]    # on the old code
    python benchmarks/same_numbers.py record AFTER [CASE...]     # on the new code
    python benchmarks/same_numbers.py compare BEFORE AFTER [CASE...]

The cases are every demo, and small scenes with what the demos lack. `compare` demands the same result files,
bit-identical arrays and table cells in them, and the same verdict. It ignores pages, logs and intermediates.
"""

import argparse
import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import measure, show

from gluflow.assays.glutamate.simulate.raster import write_recording
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.io.contents import open_contents

DEMOS = {
    "glutamate": [],
    "slap2": ["--microscope", "slap2"],
    "cardiomyocyte": ["--assay", "cardiomyocyte"],
    "synapse_plate": ["--assay", "synapse_plate"],
    "astrocyte": ["--assay", "astrocyte"],
    "cell_traces": ["--assay", "cell_traces"],
}
SMALL = Scene(height=48, width=96, rate_hz=100, trials=2, frames=1500, synapses=18, photons=4)
SCENES = {
    "motion_field": replace(
        SMALL, scanned=True, deform_px=0.8, motion_px=4, rate_hz=30, frames=700, photons=10
    ),
    "turned": replace(SMALL, turn_deg=5, trials=3, frames=1000),
    "neuropil": replace(SMALL, glow=0.5, neuropil_dff=0.15, fading=0.3, flicker=0.05),
}
CASES = [*DEMOS, *SCENES]
RECORDS_OF_THE_RUN = {"work", "logs", "config.yaml", "provenance.json"}


def record(folder, case, cores):
    """Run one case from scratch, in `folder`."""
    shutil.rmtree(folder, ignore_errors=True)
    if case in DEMOS:
        arguments = ["demo", folder, *DEMOS[case]]
    else:
        write_recording(folder / "raw", SCENES[case], seed=1)
        rate = f"acquisition.frame_rate_hz={SCENES[case].rate_hz}"
        arguments = ["run", folder / "raw", "--out", folder / "results", "--set", rate]
    show(case=case, **measure(sys.executable, "-m", "gluflow", *arguments, "--cores", cores))


def result_files(results):
    """Return the results' relative paths. They are found on disk, whatever the run says it wrote."""
    names = (path.relative_to(results) for path in results.rglob("*") if path.is_file())
    return {
        name
        for name in names
        if name.parts[0] not in RECORDS_OF_THE_RUN and not any(part.startswith(".") for part in name.parts)
    }


def same_bits(first, second):
    """Unlike `==`, this tells 0 from -0, and finds NaN equal to NaN."""
    first, second = (np.asarray(array[(slice(None),) * len(array.shape)]) for array in (first, second))
    if (first.shape, first.dtype) != (second.shape, second.dtype):
        return False
    return first.tolist() == second.tolist() if first.dtype.hasobject else first.tobytes() == second.tobytes()


def compare_file(first, second):
    """Return whether each array of two files is the same, by its name."""
    if first.name == "verdict.json":
        return {"verdict": json.loads(first.read_bytes()) == json.loads(second.read_bytes())}
    contents = open_contents(first)
    if contents is None:
        return {}
    with contents as ours, open_contents(second) as theirs:
        return {
            name: name in ours and name in theirs and same_bits(ours[name], theirs[name])
            for name in ours | theirs
        }


def compare(first, second, case):
    """Print how two recordings of a case differ, and return whether they agree."""
    first, second = first / case / "results", second / case / "results"
    ours, theirs = result_files(first), result_files(second)
    differences = [f"{name} is on one side only" for name in sorted(ours ^ theirs)]
    n_arrays = 0
    for name in sorted(ours & theirs):
        arrays = compare_file(first / name, second / name)
        n_arrays += len(arrays)
        differences += [f"{name}: {array}" for array, same in arrays.items() if not same]
    if not n_arrays:
        differences.append("nothing to compare")
    show(case=case, files=len(ours & theirs), arrays=n_arrays, differences=differences)
    return not differences


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    recording, comparing = commands.add_parser("record"), commands.add_parser("compare")
    recording.add_argument("folder", type=Path)
    recording.add_argument("--cores", type=int, default=1)
    comparing.add_argument("folders", type=Path, nargs=2, metavar="FOLDER")
    for command in (recording, comparing):
        command.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help=", ".join(CASES))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {CASES}")
    if arguments.command == "record":
        for case in arguments.cases:
            record(arguments.folder / case, case, arguments.cores)
    else:
        agreed = [compare(*arguments.folders, case) for case in arguments.cases]
        sys.exit(not all(agreed))


if __name__ == "__main__":
    main()
