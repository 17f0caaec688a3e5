"""Accuracy with only the frame rate given: `python benchmarks/accuracy.py [CASE...] [--seeds N] [--silent]`.

Each case and seed is a whole `gluflow run`, and prints one JSON line. The sweep varies one thing at a time,
and keeps each synapse's photons and releases about as in `standard`. `--silent` leaves out all release.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from common import SCENES, STANDARD, run_gluflow, show

import gluflow
from gluflow.assays.glutamate.simulate.raster import (
    FAULTS,
    locate_truth,
    score_centres,
    score_motion,
    score_sources,
    turn_points,
    write_recording,
)
from gluflow.io.ledger import VERDICT

SWEEP = {
    "decay-15ms": {"decay_s": 0.015},
    "decay-150ms": {"decay_s": 0.15},
    "decay-15ms-rise": {"decay_s": 0.015, "rise_s": 0.002},
    "decay-150ms-rise": {"decay_s": 0.15, "rise_s": 0.02},
    "width-1px": {"width_px": 1.0, "photons": 1.06},
    "width-2.5px": {"width_px": 2.5, "photons": 0.17, "spacing_px": 5.0},
    "30Hz": {"rate_hz": 30, "frames": 690, "photons": 8.7},
    "1000Hz": {"rate_hz": 1000, "frames": 23_000, "photons": 0.26},
    "offset-negative": {"offset": -400},
    "offset-positive": {"offset": 1000},
    "motion": {"motion_px": 6, "depth_px": 1.2},
    "short-trials": {"trials": 12, "frames": 1305},
    "bright": {"photons": 6},
    "smeared": {"smear": 0.4},
    "evoked": {"event_hz": 1.5, "evoked_share": 0.7},
    "neuropil": {"glow": 0.5, "neuropil_dff": 0.15},
    "fading": {"fading": 0.3},
    "flicker": {"flicker": 0.05},
    "trains": {"stimuli": "trains", "event_hz": 0.3, "trials": 24, "frames": 650},
    "blocks": {"stimuli": "blocks", "event_hz": 0.5},
    "halo": {"halo": 0.2},
    "lobed": {"lobed": True},
    "thin": {"shaft": 0.2, "photons": 0.4},
    "scanned": {"scanned": True, "rate_hz": 30, "frames": 690, "photons": 8.7, "motion_px": 5},
    "deforming": {"deform_px": 0.8, "photons": 2},
    "turned": {"turn_deg": 5},
    **{fault: {"fault": fault} for fault in FAULTS},
}
CASES = SCENES | {name: replace(STANDARD, **changes) for name, changes in SWEEP.items()}
SILENCE = {"event_hz": 0, "evoked_share": 0, "stimuli": ""}


def true_places(path, truth, scene):
    """Return the synapses' places on the canvas, which is turned like one of the trials."""
    true_px = locate_truth(truth, path.shifts_px, np.ravel(path.details["origin_px"]))
    turns_px = [
        turn_points(scene, trial, truth.centres_px) - truth.centres_px for trial in range(scene.trials)
    ]
    return max(
        (true_px + each for each in turns_px), key=lambda each: score_centres(truth, each, path.coords_px)[0]
    )


def score(results, truth, scene):
    with gluflow.open_results(results) as opened:
        path = opened.path()
        figures = {"motion_px": score_motion(truth, path.shifts_px), "kept": 1 - path.discarded.mean()}
        if not path.n_sources or not len(truth.df):
            return figures | {"found": path.n_sources, "true": len(truth.df)}
        true_px = true_places(path, truth, scene)
        figures |= score_sources(truth, true_px, path.coords_px, path.df_ls[:, 0], path.df_denoised[:, 0])
        return figures | {
            "decay_ratio": path.details["decay_s"] / scene.decay_s,
            "rise_s": path.details["rise_s"],
            "width_ratio": path.details["width_px"] / float(np.median(truth.widths_px)),
        }


def verdict_figures(results):
    """Return the verdict, the subjects of its findings, and the figures of its tests of the fit."""
    verdict = json.loads((results / VERDICT).read_text(encoding="utf-8"))
    warnings = [finding["subject"] for finding in verdict["findings"]]
    return {"verdict": verdict["verdict"], "warnings": warnings, **verdict["checks"].get("path1", {})}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=3, help="how many, from 1")
    parser.add_argument("--silent", action="store_true")
    arguments = parser.parse_args()
    for name, seed in product(arguments.cases, range(1, arguments.seeds + 1)):
        scene = replace(CASES[name], **SILENCE) if arguments.silent else CASES[name]
        with tempfile.TemporaryDirectory() as scratch:
            raw, results = Path(scratch, "raw"), Path(scratch, "results")
            truth = write_recording(raw, scene, seed)
            run_gluflow(raw, results, f"acquisition.frame_rate_hz={scene.rate_hz}")
            show(case=name, seed=seed, **score(results, truth, scene), **verdict_figures(results))


if __name__ == "__main__":
    main()
