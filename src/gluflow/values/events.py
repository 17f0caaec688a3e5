"""Releases of the sources, as tables and pages list them."""

from typing import NamedTuple

import numpy as np


class Events(NamedTuple):
    """Events of one trial, ordered by frame. Indices count from 0, and frames through all trials."""

    trial: int
    source: np.ndarray
    frame: np.ndarray
    area: np.ndarray  # counts x frames
    peak_dff: np.ndarray  # NaN where the baseline is too low
    size_sd: np.ndarray  # the matched filter's response, in standard deviations of its noise
