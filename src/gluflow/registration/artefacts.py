"""Faults of the scanner and the detector, which stay put while the tissue moves."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from gluflow.values.frames import Block, Frames, Layout

WIDEST_OFFSET_PX = 10
NEGLIGIBLE_PX = 0.15


def find_hot_pixels(sample: Block, field: Layout) -> np.ndarray:
    """Return the (y, x) of pixels far brighter, in any channel, than optics allow beside their neighbours."""
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    hot = np.zeros(field.mask.shape, bool)
    halves = [sample.take(slice(start, None, 2)).mean() for start in range(min(2, len(sample.values)))]
    for mean, gap in zip(field.image(sample.mean()), field.image(halves[0] - halves[-1]) / 2, strict=True):
        if not np.isfinite(gap).any():
            continue
        dark, noise = np.nanpercentile(mean, 5), np.nanpercentile(np.abs(gap), 95) / 2
        filled = np.nan_to_num(mean, nan=dark)
        # The second brightest neighbour, so that two hot pixels side by side do not hide each other.
        beside = ndimage.rank_filter(filled, -2, footprint=ring, mode="mirror")
        hot |= (
            filled - beside > np.maximum(beside - dark, 0.1 * (np.nanpercentile(mean, 99) - dark)) + 8 * noise
        )
    # In an image that sharp everywhere, these are its structure.
    return np.argwhere(hot if hot.sum() <= max(3, 0.01 * field.n_pixels) else hot[:0])


def saturated_share(sample: Block) -> float:
    """Return the share of samples piled up at the highest value, which unclipped noise reaches only once."""
    values = sample.values[:: max(1, len(sample.values) // 200)]
    top = values.max()
    count = np.count_nonzero(values == top)
    just_below = np.count_nonzero(values > top - max(0.01 * (top - values.min()), 1.5)) - count
    return count / values.size if count > max(4, just_below) else 0.0


def estimate_bidirectional(sample: Block, field: Layout) -> float:
    """Return how far right the odd lines lie; 0 if that is negligible, unsure or not a raster scan."""
    height, width = field.mask.shape
    if not field.mask.all() or height < 8 or width < 32:
        return 0.0
    groups = np.array_split(np.arange(len(sample.values)), min(len(sample.values), 64))
    means = np.stack([sample.take(slice(group[0], group[-1] + 1)).mean() for group in groups])
    slopes = np.nan_to_num(np.diff(means.reshape(-1, height, width), axis=2))
    spectra = fft.rfft(slopes * np.hanning(width - 1).astype(np.float32), 2 * width)
    # Each line against the lines on both sides, so that a slanted dendrite pulls both ways.
    cross = spectra[:, 1:-1] * np.conj(spectra[:, :-2] + spectra[:, 2:])
    cross = cross[:, 0::2].sum(axis=1) + np.conj(cross[:, 1::2].sum(axis=1))
    cross *= np.exp(-((2 * np.pi * fft.rfftfreq(2 * width)) ** 2))
    offsets_px = np.array(
        [_peak_lag(part.sum(axis=0), 2 * width) for part in np.array_split(cross, min(len(cross), 6))]
    )
    offset_px = float(np.median(offsets_px))
    spread_px = np.median(np.abs(offsets_px - offset_px))
    return round(offset_px, 2) if abs(offset_px) > max(NEGLIGIBLE_PX, 4 * spread_px) else 0.0


def correct_block(block: Block, field: Layout, hot_pixels: np.ndarray, bidirectional_px: float) -> Block:
    """Drop the hot pixels and move the odd lines back, overwriting the block's values."""
    if not len(hot_pixels) and not bidirectional_px:
        return block
    weights = block.weights.copy()
    hot = field.index[tuple(hot_pixels.T)]
    weights[:, hot], block.values[..., hot] = 0, 0
    if bidirectional_px:
        lines = block.values.reshape(*block.values.shape[:2], *field.mask.shape)[..., 1::2, :]
        line_weights = weights.reshape(-1, *field.mask.shape)[:, 1::2]
        lines[:] = sum(share * _slide(lines, step) for step, share in _taps(bidirectional_px))
        line_weights[:] = np.min([_slide(line_weights, step) for step, _ in _taps(bidirectional_px)], axis=0)
    return Block(block.values, weights)


def correct_frames(frames: Frames, hot_pixels: np.ndarray, bidirectional_px: float) -> Frames:
    """Return the same frames, corrected as they are read."""

    def read(start: int, stop: int) -> Block:
        return correct_block(frames.read(start, stop), frames.layout, hot_pixels, bidirectional_px)

    return replace(frames, read=read)


def _taps(offset_px: float) -> list[tuple[int, np.float32]]:
    if abs(offset_px - round(offset_px)) < NEGLIGIBLE_PX:
        return [(round(offset_px), np.float32(1))]
    whole, fraction = divmod(offset_px, 1)
    return [(int(whole), np.float32(1 - fraction)), (int(whole) + 1, np.float32(fraction))]


def _slide(lines: np.ndarray, step: int) -> np.ndarray:
    slid = np.zeros_like(lines)
    count = max(0, lines.shape[-1] - abs(step))
    slid[..., max(0, -step) : max(0, -step) + count] = lines[..., max(0, step) : max(0, step) + count]
    return slid


def _peak_lag(cross_spectrum: np.ndarray, length: int, steps: int = 50) -> float:
    lags = np.arange(-WIDEST_OFFSET_PX * steps, WIDEST_OFFSET_PX * steps + 1)
    return lags[fft.irfft(cross_spectrum, length * steps)[lags].argmax()] / steps
