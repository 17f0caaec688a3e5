"""Electrical pickup: stripes that stay in their columns, and an offset that hums or drifts from line to line.

In dim two-photon data most samples hold no photon. Those form a narrow peak, whose place is the electronics'
alone, whatever the tissue does. Where there is no such peak, nothing is measured or removed.
"""

from dataclasses import replace

import numpy as np

from gluflow.compiled import kernel
from gluflow.frames import Block, Layout
from gluflow.registration.interference import measure_interference, remove_interference
from gluflow.registration.motion import Pickup
from gluflow.registration.smooth import bridge_gaps

MOST_SAMPLES, FEWEST_FRAMES, FEWEST_COLUMNS = 300_000, 24, 32
# All in standard deviations of the read noise.
PEAK_REACH, PULSE_HEIGHT = 3.0, 8.0
LEAST_STRIPES, LEAST_HUM = 0.5, 1.0
# A line needs this share of its samples in the peak, and a trial this share of such lines.
LEAST_EMPTY_SHARE, LEAST_MEASURED_SHARE = 0.12, 0.8
LEAST_LONE_SHARE = 0.04
LOWER_QUARTILE = 0.3186  # of the size of unit normal noise
UNSAMPLED = np.float32(1e30)  # stands in for a missing sample, far above any peak


def measure_pickup(sample: Block, field: Layout) -> Pickup:
    """Return what is worth removing from a raster scan: gratings, and then stripes and hum."""
    interference = measure_interference(sample, field)
    return replace(
        _measure_levels(remove_interference(sample, interference), field), interference=interference
    )


def clear_block(block: Block, pickup: Pickup) -> Block:
    """Subtract the gratings and the stripes, and bring every line to the same dark level."""
    block = remove_interference(block, pickup.interference)
    if not pickup.stripes.size:
        return block
    n_channels, width = pickup.stripes.shape
    images = block.values.reshape(len(block.values), n_channels, -1, width) - pickup.stripes[:, None]
    sampled = block.weights.reshape(len(block.weights), -1, width) > 0
    for channel in np.flatnonzero(pickup.read_noise):
        lines = np.ascontiguousarray(
            images[:, channel] if sampled.all() else np.where(sampled, images[:, channel], UNSAMPLED)
        )
        levels = _bridge_lines(_dark_levels(lines, float(pickup.read_noise[channel])) - pickup.level[channel])
        images[:, channel] -= levels[..., None].astype(np.float32)
    return Block(images.reshape(block.values.shape), block.weights)


def _measure_levels(sample: Block, field: Layout) -> Pickup:
    """Return the stripes and the hum, which only photon-sparse frames show."""
    (n_frames, n_channels, n_pixels), width = sample.values.shape, field.mask.shape[1]
    if not field.mask.all() or min(field.mask.shape) < 2 or n_frames < FEWEST_FRAMES:
        return Pickup()
    whole = np.all(sample.weights == 1, axis=0).reshape(-1, width)
    lines = whole.any(axis=1)
    sampled = whole[lines].all(axis=0)
    if sampled.sum() < FEWEST_COLUMNS or lines.sum() < 2:
        return Pickup()
    step = min(1 + n_frames * n_pixels // MOST_SAMPLES, n_frames // FEWEST_FRAMES)
    images = sample.values[::step].reshape(-1, n_channels, *field.mask.shape)
    line_step = min(max(1, len(images) * n_pixels // MOST_SAMPLES), lines.sum() // 2)
    images = images[:, :, np.flatnonzero(lines)[::line_step]]
    stripes, levels, noise = np.zeros((n_channels, width), np.float32), *np.zeros((2, n_channels))
    for channel in range(n_channels):
        own = np.ascontiguousarray(images[:, channel][..., sampled], np.float32)
        stripes[channel, sampled], levels[channel], noise[channel] = _measure_channel(own)
    return Pickup(stripes, levels, noise) if stripes.any() or noise.any() else Pickup()


def _measure_channel(images: np.ndarray) -> tuple[np.ndarray | float, float, float]:
    """Return the stripes, the usual dark level, and the read noise if lines stray from that level."""
    # Differences across both lines and columns cancel both; the small ones come from empty samples.
    noise = (
        float(np.quantile(np.abs(np.diff(np.diff(images[::4], axis=1), axis=2)), 0.25)) / 2 / LOWER_QUARTILE
    )
    if not noise > 0:
        return 0.0, 0.0, 0.0
    stripes = np.quantile(images[::4], 0.1, axis=(0, 1)).astype(np.float32)
    for _ in range(3):
        levels = _dark_levels(images - stripes, noise)
        light = images - stripes - levels[..., None]
        empty = np.abs(light) < PEAK_REACH * noise
        stripes += np.where(empty, light, 0).sum(axis=(0, 1)) / np.maximum(empty.sum(axis=(0, 1)), 1)
    if np.isfinite(levels).mean() < LEAST_MEASURED_SHARE or not _holds_single_photons(light, empty, noise):
        return 0.0, 0.0, 0.0
    # A column without a peak, under bright tissue, cannot be told from the tissue.
    known = empty.mean(axis=(0, 1)) > LEAST_EMPTY_SHARE
    usual = np.median(stripes[known])
    stripes = np.where(known, stripes - usual, 0)
    low, middle, high = np.nanpercentile(levels + usual, [16, 50, 84])
    hums = (high - low) / 2 > LEAST_HUM * noise
    return stripes * (stripes.std() > LEAST_STRIPES * noise), middle, noise * hums


def _holds_single_photons(light: np.ndarray, empty: np.ndarray, noise: float) -> bool:
    """Whether pulses stand alone in time and space. A bright background is a peak too, but is light."""
    pulses = light[1:-1, 1:-1, 2:-2] > PULSE_HEIGHT * noise
    in_time = empty[:-2, 1:-1, 2:-2] & empty[2:, 1:-1, 2:-2]
    # A moving dendrite also comes and goes. An amplifier's tail may reach the next pixel of the line.
    in_space = empty[1:-1, :-2, 2:-2] & empty[1:-1, 2:, 2:-2] & empty[1:-1, 1:-1, :-4]
    lone = np.mean(pulses & in_time & in_space) if pulses.size else 0.0
    return bool(lone > max(LEAST_LONE_SHARE * pulses.mean(), 0.001))


def _bridge_lines(levels: np.ndarray) -> np.ndarray:
    """Fill each frame's NaN levels from its other lines; frames do not depend on how they are chunked."""
    for frame in np.flatnonzero(np.isnan(levels).any(axis=1)):
        known = np.isfinite(levels[frame])
        levels[frame] = bridge_gaps(levels[frame], known) if known.any() else 0
    return levels


def _dark_levels(images: np.ndarray, noise: float) -> np.ndarray:
    """Return the (frames, lines) places of the lowest peak, NaN where too few samples are in it."""
    levels, counts = _lowest_peaks(images.reshape(-1, images.shape[2]), np.float32(PEAK_REACH * noise))
    least = max(LEAST_EMPTY_SHARE * images.shape[2], 8)
    return np.where(counts >= least, levels, np.float32(np.nan)).reshape(images.shape[:2])


@kernel
def _lowest_peaks(lines: np.ndarray, reach: np.float32) -> tuple[np.ndarray, np.ndarray]:
    """Climb from each line's lowest sample to the mean of those within reach; also count them."""
    levels, counts = np.empty(len(lines), np.float32), np.empty(len(lines), np.float32)
    for k in range(len(lines)):
        line = lines[k]
        level, count = line[0], np.float32(0)
        for i in range(len(line)):
            level = min(level, line[i])
        level += np.float32(0.8) * reach
        for _ in range(2):
            total = count = np.float32(0)
            for i in range(len(line)):
                near = np.float32(abs(line[i] - level) < reach)
                total, count = total + near * (line[i] - level), count + near
            level += total / max(count, np.float32(1))
        levels[k], counts[k] = level, count * (level < UNSAMPLED / 2)
    return levels, counts
