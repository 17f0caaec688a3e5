"""Stimulus windows, as arrays of frame indices: one row a repeat."""

import math

import numpy as np

from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.errors import TrialError, plain

MIN_FRAMES = 7  # three at rest at each end, and one between
_ROUNDING = 1e-6  # so that a period of 99.99999999 frames counts as 100
_MAX_FRAMES = 1e12  # longer than any movie; keeps an absurd delay or period finite


def periodic_windows(offset: int, period: float, length: int, repeats: int) -> np.ndarray:
    """Return (repeats, length) indices. Each start is rounded down on its own, so errors never add up."""
    starts = offset + np.floor(np.arange(repeats) * period + _ROUNDING).astype(int)
    return starts[:, None] + np.arange(length)


def stimulus_windows(recipe: Recipe, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Turn a recipe's stimulus timing into frames.

    Parameters
    ----------
    recipe : Recipe
    n_frames : int
        How many frames are selected.

    Returns
    -------
    windows : (n_pulses, n_window_frames) int ndarray
        Indices into the selected frames.
    partial_windows : (n_partial_pulses, n_partial_frames) int ndarray
        Indices into one window.

    Raises
    ------
    TrialError
        If a window is too short, or the last one ends too late.
    """
    rate_hz = recipe.frame_rate_hz
    main = (recipe.stimulus_hz, recipe.delay_ms, recipe.pulses, recipe.window_frames)
    windows = _windows(*main, rate_hz, n_frames, partial=False)
    burst = (recipe.partial_hz, recipe.partial_delay_ms, recipe.partial_pulses, recipe.partial_window_frames)
    return windows, _windows(*burst, rate_hz, windows.shape[1], partial=True)


def _windows(
    hz: float, delay_ms: float, count: int, length: int, rate_hz: float, room: int, *, partial: bool
) -> np.ndarray:
    kind, whole = ("partial window", "a window") if partial else ("stimulus window", "the selected movie")
    if count > 1 and not hz:
        raise TrialError(f"{count} {kind}s are asked for at 0 Hz. Give their frequency.")
    count = max(count, 1)
    offset = math.floor(min(delay_ms * rate_hz / 1000, _MAX_FRAMES) + 0.5)  # halves round up, as in MATLAB
    after_delay = max(room - offset, 1)
    period = min(rate_hz / hz, _MAX_FRAMES) if hz else after_delay
    length = length or math.floor(period + _ROUNDING)
    if partial and count == 1:  # S3T's files repeat the main frequency to mean "all of the window"
        length = min(length, after_delay)
    end = offset + math.floor((count - 1) * period + _ROUNDING) + length
    if end > room:
        raise TrialError(
            f"The last {kind} ends at frame {end}, past the end of {whole} ({room} frames at "
            f"{plain(rate_hz, 6)} Hz). Lower its delay or pulse count, or raise its frequency."
        )
    least = 1 if partial else MIN_FRAMES
    if length < least:
        raise TrialError(
            f"A {kind} has {length} frames at {plain(rate_hz, 6)} Hz, and needs {least}. "
            "Check its frequency and the frame rate."
        )
    return periodic_windows(offset, period, length, count)
