"""Electrical signals that reach the detector: stripes, hum, drift and fine gratings."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from gluflow.compiled import kernel
from gluflow.frames import Block, Layout
from gluflow.registration.filters import bridge_gaps
from gluflow.registration.motion import Interference, Pickup

MOST_SAMPLES, FEWEST_FRAMES, FEWEST_COLUMNS = 300_000, 24, 32
# All in standard deviations of the read noise.
PEAK_REACH, PULSE_HEIGHT = 3.0, 8.0
LEAST_STRIPES, LEAST_HUM = 0.5, 1.0
# A line needs this share of its samples in the peak, and a trial this share of such lines.
LEAST_EMPTY_SHARE, LEAST_MEASURED_SHARE = 0.12, 0.8
LEAST_LONE_SHARE = 0.04
LOWER_QUARTILE = 0.3186  # of the size of unit normal noise
UNSAMPLED = np.float32(1e30)  # stands in for a missing sample, far above any peak

FEWEST_GRATING_FRAMES, MOST_FRAMES = 16, 32  # in the search for peaks
NARROWEST_PX, WINDOW_PX = 16, 128  # the search covers the middle of a larger field
RING_BINS = 3  # a Hann window confines a sinusoid to two frequency bins on either side
LEAST_PEAK = 3.0  # power over the highest on that ring; in 16 frames of noise, under 1e-6 a bin
MOST_WAVES = 6  # a bidirectional scan splits one frequency into four
# Periodic tissue that moves also gives a peak. Its phase persists, or it shows in the mean image, or it
# is absent from the field's dim half. These limits lie between that and what a random phase gives.
MOST_PERSISTENCE, MOST_STATIC_SHARE, LEAST_DIM_SHARE = 0.6, 0.25, 0.6
STATIC_PEAK = 10.0  # a mean image's speckle exceeds this multiple of its median once in a thousand bins


# Electrical pickup: stripes that stay in their columns, and an offset that hums or drifts from line to line.
#
# In dim two-photon data most samples hold no photon. Those form a narrow peak, whose place is the
# electronics' alone, whatever the tissue does. Where there is no such peak, nothing is measured or removed.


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
    (n_frames, n_channels, n_pixels) = sample.values.shape
    width = field.mask.shape[1]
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
    levels = np.empty(len(lines), np.float32)
    counts = np.empty(len(lines), np.float32)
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
                total = total + near * (line[i] - level)
                count = count + near
            level += total / max(count, np.float32(1))
        levels[k] = level
        counts[k] = count * (level < UNSAMPLED / 2)
    return levels, counts


# Fast electrical interference: a fine grating over the whole frame, with another phase in every frame.


def measure_interference(sample: Block, field: Layout) -> Interference:
    """Find the gratings in a raster scan, and prepare their removal.

    Parameters
    ----------
    sample
        Stretches of consecutive raw frames from all through a trial.
    field
        Their layout. Nothing is found unless it is a whole rectangle.

    Returns
    -------
    Interference
        Empty unless some spatial frequency has far more power than its neighbours.
    """
    shape, n_frames = field.mask.shape, len(sample.values)
    if not field.mask.all() or min(shape) < NARROWEST_PX or n_frames < FEWEST_GRATING_FRAMES:
        return Interference()
    sampled = sample.weights.min(axis=0).reshape(shape) > 0
    parts = []
    for channel in range(sample.values.shape[1]):
        images = sample.values[:, channel].reshape(-1, *shape)
        if len(peaks := _spectral_peaks(images, sampled)):
            parts += _prepare_removal(images, sampled, peaks, channel)
    return Interference(*map(np.concatenate, zip(*parts, strict=True)))


def remove_interference(block: Block, interference: Interference) -> Block:
    """Fit each grating's amplitude and phase to each frame on its own, and subtract it."""
    if not len(interference.channels):
        return block
    values = block.values.astype(np.float32)
    _subtract_fits(
        values, interference.channels, interference.patterns, interference.filters, interference.resting
    )
    return Block(values, block.weights)


def _spectral_peaks(images: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Return the (n, 2) cycles per pixel, down and right, of the narrow peaks in what the frames add."""
    rows, columns = (slice(max(0, side - WINDOW_PX) // 2, (side + WINDOW_PX) // 2) for side in sampled.shape)
    chosen = images[:: 1 + (len(images) - 1) // MOST_FRAMES, rows, columns].astype(np.float32)
    size = np.array(chosen.shape[1:])
    taper = (np.outer(*map(np.hanning, size)) * sampled[rows, columns]).astype(np.float32)
    power = np.mean(np.abs(fft.fft2((chosen - chosen.mean(axis=0)) * taper)) ** 2, axis=0)
    # The ring's highest value, since dendrites and faults of whole lines make ridges.
    ring = np.pad(np.zeros((2 * RING_BINS - 1,) * 2, bool), 1, constant_values=True)
    is_peak = power > LEAST_PEAK * ndimage.maximum_filter(power, footprint=ring, mode="wrap")
    is_peak &= power == ndimage.maximum_filter(power, 2 * RING_BINS - 1, mode="wrap")
    peaks: list[np.ndarray] = []
    for place in np.argwhere(is_peak)[np.argsort(-power[is_peak])]:
        bins = (place + size // 2) % size - size // 2
        is_mirrored = any(np.abs((bins + other + 1) % size - 1).max() <= 1 for other in peaks)
        if np.abs(bins).max() > RING_BINS and not is_mirrored:
            peaks.append(bins)
    return np.reshape(peaks[:MOST_WAVES], (-1, 2)) / size


def _prepare_removal(
    images: np.ndarray, sampled: np.ndarray, peaks: np.ndarray, channel: int
) -> list[tuple[np.ndarray, ...]]:
    """Return the fields of one channel's `Interference`, or nothing if its peaks are tissue."""
    mean = images.mean(axis=0, dtype=np.float32)
    residuals = (images - mean) * sampled
    weights = _quiet_weights(residuals, sampled)
    weighted = residuals[:: 1 + len(images) // (8 * MOST_FRAMES)] * weights
    refined = (_refine_frequency(weighted, peak) for peak in peaks)
    cycles = np.array([each for each in refined if _is_electrical(residuals, mean, sampled, each)])
    if not len(cycles):
        return []
    angles = 2 * np.pi * cycles @ np.indices(mean.shape).reshape(2, -1)
    patterns = np.vstack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    amplitudes = residuals.reshape(len(images), -1) @ _least_squares(patterns, weights).T
    # Only without the gratings do the quiet pixels stand out.
    residuals -= (amplitudes @ patterns).reshape(images.shape) * sampled
    filters = _least_squares(patterns, _quiet_weights(residuals, sampled))
    variances = np.mean(amplitudes**2, axis=0) * np.mean(patterns**2, axis=1)
    channels = np.full(len(patterns), channel)
    return [(channels, patterns, filters, filters @ mean.ravel(), variances)]


def _quiet_weights(residuals: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Let dark, quiet pixels decide a fit, so that release and motion do not leak into it."""
    variance = ndimage.uniform_filter(np.einsum("tyx,tyx->yx", residuals, residuals), 3)
    return sampled / np.maximum(variance, 0.01 * variance.mean() + 1e-20)


def _least_squares(patterns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the filters that give the patterns' amplitudes in a frame."""
    weighted = patterns * weights.ravel().astype(float)
    return (np.linalg.pinv(weighted @ patterns.T, 1e-6) @ weighted).astype(np.float32)


def _amplitudes(images: np.ndarray, down: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the (frames, down, right) Fourier coefficients at these cycles per pixel."""
    along_y, along_x = (
        np.exp(-2j * np.pi * np.outer(cycles, np.arange(side))).astype(np.complex64)
        for cycles, side in zip((down, right), images.shape[1:], strict=True)
    )
    return along_y @ (images @ along_x.real.T + 1j * (images @ along_x.imag.T))


def _refine_frequency(images: np.ndarray, cycles_per_px: np.ndarray) -> np.ndarray:
    """Zoom in on the frequency with the most power, until it errs by under 1/500 cycle across the field."""
    sides = np.array(images.shape[1:])
    reach = 1 / np.minimum(sides, WINDOW_PX)
    while np.max(reach * sides) > 0.002:
        down, right = cycles_per_px[:, None] + np.outer(reach, np.linspace(-1, 1, 17))
        power = np.sum(np.abs(_amplitudes(images, down, right)) ** 2, axis=0)
        row, column = np.unravel_index(power.argmax(), power.shape)
        cycles_per_px = np.array([down[row], right[column]])
        reach = reach / 8
    return cycles_per_px


def _is_electrical(
    residuals: np.ndarray, mean: np.ndarray, sampled: np.ndarray, cycles_per_px: np.ndarray
) -> bool:
    """Whether a peak behaves unlike periodic tissue, such as sarcomeres."""
    down, right = cycles_per_px[:, None]
    whole = _amplitudes(residuals, down, right).ravel() / sampled.sum()
    power = np.mean(np.abs(whole) ** 2)
    persists = np.mean(whole[1:] * whole[:-1].conj()).real > MOST_PERSISTENCE * power

    smooth = ndimage.uniform_filter(np.where(sampled, mean, np.median(mean[sampled])), 9)
    dim = sampled & (smooth <= np.median(smooth[sampled]))
    in_dim = _amplitudes(residuals * dim, down, right).ravel() / dim.sum()
    is_everywhere = np.mean(in_dim * whole.conj()).real > LEAST_DIM_SHARE * power

    nearby = cycles_per_px[:, None] + np.arange(-RING_BINS, RING_BINS + 1) / np.array(mean.shape)[:, None]
    static = np.abs(_amplitudes(((mean - smooth) * sampled)[None], *nearby)[0] / sampled.sum()) ** 2
    stays = static[RING_BINS, RING_BINS] > max(STATIC_PEAK * np.median(static), MOST_STATIC_SHARE * power)
    return bool(is_everywhere and not persists and not stays)


@kernel
def _subtract_fits(
    values: np.ndarray, channels: np.ndarray, patterns: np.ndarray, filters: np.ndarray, resting: np.ndarray
) -> None:
    amplitudes = np.empty(len(channels), np.float32)
    for t in range(len(values)):
        for k in range(len(channels)):
            frame = values[t, channels[k]]
            taps = filters[k]
            total = np.float32(0)
            for i in range(len(frame)):
                total += taps[i] * frame[i]
            amplitudes[k] = total - resting[k]
        for k in range(len(channels)):
            frame = values[t, channels[k]]
            pattern = patterns[k]
            amplitude = amplitudes[k]
            for i in range(len(frame)):
                frame[i] -= amplitude * pattern[i]
