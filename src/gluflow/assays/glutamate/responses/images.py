"""The response image: where the field brightens with the stimuli, whatever sources were found."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.assays.glutamate.responses.amplitudes import known_mean
from gluflow.frames import Layout
from gluflow.parallel import spans
from gluflow.registration.placed import PlacedTrial, resting_light

DARK_SHARE = 0.25  # of the field, which is taken to hold no tissue
DARK_REACH_PX = 7  # a dark pixel has no bright one within a square of this side


class Presentation(NamedTuple):
    """The frames of one trial that are compared."""

    trial: PlacedTrial
    during: slice
    before: slice


def response_image(presentations: Iterable[Presentation], channel: int) -> tuple[np.ndarray, np.ndarray]:
    """Average the registered frames during the stimuli, less those before.

    Parameters
    ----------
    presentations : iterable of Presentation
        Without frames `before`, the resting image is subtracted.
    channel : int
        From 0.

    Returns
    -------
    image : (y, x) ndarray
        In counts on the common canvas, NaN where unseen. Empty without presentations.
    dark_changes : (presentations,) ndarray
        The mean change of the darkest pixels, which only stray light or the neuropil can brighten.
    """
    total, weight, dark = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0), bool)
    dark_changes = []
    for trial, during, before in presentations:
        if not total.size:
            total, weight = np.zeros((2, *trial.coverage.shape))
            dark = _dark_pixels(trial, channel)
            everywhere = Layout(np.ones(dark.shape, bool))
        change = _mean_residual(trial, during, channel, everywhere)
        if before.stop > before.start:
            change -= _mean_residual(trial, before, channel, everywhere)
        total += np.nan_to_num(change)
        weight += np.isfinite(change)
        dark_changes.append(known_mean(change[dark]))
    return total / np.where(weight > weight.max(initial=0) / 2, weight, np.nan), np.array(dark_changes)


def _mean_residual(trial: PlacedTrial, frames: slice, channel: int, everywhere: Layout) -> np.ndarray:
    sums = np.zeros((2, everywhere.n_pixels))
    for part in spans(frames.stop - frames.start, trial.frames.chunk_frames):
        span = slice(frames.start + part.start, frames.start + part.stop)
        sums += trial.bin_residuals(span, channel, part.stop - part.start, everywhere)[:, 0]
    return (sums[0] / np.where(sums[1] > 0, sums[1], np.nan)).reshape(everywhere.mask.shape)


def _dark_pixels(trial: PlacedTrial, channel: int) -> np.ndarray:
    coverage = trial.alignment.coverage
    usual = coverage >= np.median(coverage[coverage > 0]) / 2
    nearby = ndimage.maximum_filter(resting_light(trial.alignment, channel), DARK_REACH_PX)
    return usual & (nearby <= np.quantile(nearby[usual], DARK_SHARE))
