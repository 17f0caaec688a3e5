"""Scores of a SLAP2 run, read from its files as a program written for GIAnT would read them."""

from pathlib import Path

import h5py
import numpy as np

from gluflow.simulate.score import locate_truth, score_motion, score_sources
from gluflow.simulate.slap2 import Answers


def score_run(results: Path, answers: Answers) -> dict[str, float]:
    """Compare one path of a run, none of whose trials failed, with what was simulated."""
    with h5py.File(results / "source_extraction" / "experiment_summary.h5") as summary:
        path = summary[f"Path{answers.scan.path}"]
        frames = {name: dataset[0] for name, dataset in path["frame_info"].items()}
        step_lines = 1 / (summary["params/analyzeHz"][0, 0] * answers.scan.line_period_s)
        truth = answers.at(true_lines(results, answers, frames), round(step_lines))
        shifts_px = np.column_stack([frames["offlineYshifts"], frames["offlineXshifts"]])
        kept = frames["discard_frames"] == 0
        figures = {"motion_px": score_motion(truth, shifts_px), "kept": float(kept.mean())}
        if "sources/spatial/coords" not in path:
            return figures | {"found": 0, "true": len(truth.centres_px), "f1": 0.0}
        origin_px = path["gluflow/measured/origin_px"][:, 0] - _corner_px(results, answers.scan.path)
        traces = (path[f"sources/temporal/{name}"][:, 0].T for name in ("dF_ls", "dF_denoised"))
        found_px = path["sources/spatial/coords"][1:].T
        return figures | score_sources(truth, locate_truth(truth, shifts_px, origin_px), found_px, *traces)


def true_lines(results: Path, answers: Answers, frames: dict[str, np.ndarray]) -> np.ndarray:
    """Return each frame's line as `Answers` counts them, from the summary's `frame_info`."""
    lines = frames["frame_line_idxs"].astype(int) - 1
    if len(answers.courses) == 1:
        return lines
    with h5py.File(results / "trial_table.h5") as table:
        first_lines = table["slap2_info/first_line"][:]
    first = first_lines[:, answers.rig.paths.index(answers.scan.path)].astype(int) - 1
    offsets = len(answers.courses[0].moves_px) * np.arange(len(first)) - first
    return lines + np.repeat(offsets, frames["trial_num_frames"])


def _corner_px(results: Path, path: int) -> np.ndarray:
    with h5py.File(results / "motion_correction" / f"E1T1DMD{path}_ALIGNMENTDATA.h5") as file:
        return np.array([file["slap2/trimRows"][0, 0], file["slap2/trimCols"][0, 0]]) - 1
