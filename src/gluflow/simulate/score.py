"""Compare what was found with what was simulated."""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize


@dataclass(frozen=True)
class Truth:
    """The answers to a simulated experiment, with its trials joined in time."""

    shifts_px: np.ndarray  # (frames, 2) y and x, in the mean over each frame
    centres_px: np.ndarray  # (synapses, 2) in the unturned field at rest; only those that released
    widths_px: np.ndarray
    df: (
        np.ndarray
    )  # (synapses, frames) counts summed over the footprint, bleached and faded but without flicker
    # (synapses, frames) dF/F at the release site, whatever the light; raster scans only
    dff: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))


def score_motion(truth: Truth, shifts_px: np.ndarray) -> float:
    """Return the RMS distance to the true shifts, whose zero is arbitrary."""
    error = shifts_px - truth.shifts_px
    return float(np.sqrt(np.mean(np.sum((error - np.median(error, axis=0)) ** 2, axis=1))))


def locate_truth(truth: Truth, shifts_px: np.ndarray, origin_px: np.ndarray) -> np.ndarray:
    """Return the true centres on the canvas that `shifts_px` and `origin_px` describe."""
    return truth.centres_px + origin_px + np.median(truth.shifts_px - shifts_px, axis=0)


def match_centres(
    found_px: np.ndarray, true_px: np.ndarray, reach_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pair centres one to one, no farther apart than `reach_px`; return the found and the true indices."""
    distance = np.linalg.norm(found_px[:, None] - true_px, axis=2)
    found, true = optimize.linear_sum_assignment(np.minimum(distance, reach_px))
    near = distance[found, true] < reach_px
    return found[near], true[near]


def score_centres(
    truth: Truth, true_px: np.ndarray, found_px: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return F1 and the pairs of `match_centres`. A match lies within one and a half synapse widths."""
    found, true = match_centres(found_px, true_px, 1.5 * float(np.median(truth.widths_px)))
    return 2 * len(found) / (len(found_px) + len(true_px)), found, true


def score_sources(
    truth: Truth, true_px: np.ndarray, found_px: np.ndarray, df_ls: np.ndarray, df_denoised: np.ndarray
) -> dict[str, float]:
    """Score centres and (sources, frames) traces."""
    figures = {"found": len(found_px), "true": len(true_px), "f1": 0.0}
    if not len(found_px) or not len(true_px):
        return figures
    f1, found, true = score_centres(truth, true_px, found_px)
    if not len(found):
        return figures
    slopes = [_regress(df_ls[i], truth.df[j])[1] for i, j in zip(found, true, strict=True)]
    correlations = [_regress(df_denoised[i], truth.df[j])[0] for i, j in zip(found, true, strict=True)]
    return figures | {
        "f1": f1,
        "position_px": float(np.median(np.linalg.norm(found_px[found] - true_px[true], axis=1))),
        "amplitude": float(np.median(slopes)),
        "recovered": sum(correlations) / len(true_px),
    }


def _regress(found: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    seen = np.isfinite(found)
    covariance = np.cov(found[seen], true[seen])
    spread = np.sqrt(covariance[0, 0] * covariance[1, 1])
    return (covariance[0, 1] / spread, covariance[0, 1] / covariance[1, 1]) if spread > 0 else (0.0, 0.0)
