"""What a microscope, or earlier processing, does to a recording besides adding noise."""

import numpy as np
from scipy import ndimage

MAINS_HZ = 50.0
FAULTS = ("hum", "drift", "stripes", "blanked", "interpolated", "flyback")


def spoil(counts: np.ndarray, fault: str, start_s: float, rate_hz: float, gain: float) -> np.ndarray:
    """Return (frames, channels, y, x) int16 counts, taken from `start_s` on, with one of `FAULTS`."""
    n_frames, _, height, width = counts.shape
    line_s = start_s + np.arange(n_frames * height).reshape(n_frames, 1, height, 1) / (rate_hz * height)
    spoiled = counts.astype(np.float32)
    match fault:
        case "hum":
            spoiled += 0.25 * gain * np.sin(2 * np.pi * MAINS_HZ * line_s)
        case "drift":
            spoiled += 0.15 * gain * np.sin(line_s / 2)
        case "stripes":
            spoiled += 0.12 * gain * np.random.default_rng(0).standard_normal(width)
        case "blanked":  # the laser is off while the scanner turns
            spoiled[..., :4] = spoiled[..., -6:] = 0
        case "interpolated":  # as when a movie has been shifted by half a pixel each way
            spoiled = ndimage.uniform_filter(spoiled, (1, 1, 2, 2))
        case "flyback":
            spoiled[:, :, :2] = spoiled[:, :, [2 * height // 3, height // 3]]
        case _:
            raise ValueError(f"There is no fault {fault!r}. Choose from: {', '.join(FAULTS)}.")
    return np.rint(spoiled).astype(np.int16)
