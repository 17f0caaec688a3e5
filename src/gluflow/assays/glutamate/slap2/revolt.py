"""Where a reVolt trial begins: when the red light comes on in channel 2."""

from functools import partial

import numpy as np

from gluflow.io.slap2.frames import FrameFormer, Windows
from gluflow.io.slap2.recording import Recording, find_superpixels
from gluflow.registration.light_onset import find_onset

SETTLING_LINES = 1000


def find_delay(recording: Recording, start: int, stop: int) -> int | None:
    """Return the lines from `start` to the light's onset in the first half of the trial, if there is one."""
    superpixels = find_superpixels(recording, int(recording.plan.line_planes.max()), "combined")
    brightness = partial(_brightness, FrameFormer(recording, superpixels, channels=(1,)))
    first = start + min(SETTLING_LINES, (stop - start) // 20)
    onset = find_onset(brightness, first, (start + stop) // 2, recording.cycle_lines)
    return None if onset is None else round(onset) - start


def _brightness(former: FrameFormer, lines: np.ndarray) -> np.ndarray:
    """Return the mean of the whole cycle round each line, so that every probe sees the same pixels."""
    cycle_lines = former.recording.cycle_lines
    starts = lines - cycle_lines // 2
    values, counts = former.form(Windows(starts, starts + cycle_lines, lines))
    with np.errstate(invalid="ignore"):
        return (values[:, 0] * counts).sum(axis=1, dtype=float) / counts.sum(axis=1, dtype=float)
