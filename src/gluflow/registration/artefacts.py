"""What in a frame does not move with the tissue: faults of the scanner, and pixels without tissue."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from gluflow.compiled import kernel
from gluflow.frames import Block, Frames, Layout
from gluflow.parallel import spans
from gluflow.registration.canvas import interpolation_taps
from gluflow.registration.motion import Pickup, Registration
from gluflow.registration.pickup import clear_block

WIDEST_OFFSET_PX = 10
NEGLIGIBLE_PX = 0.15
BLANKING_RISE_PX, PLATEAU_PX = 1, 7
LEAST_PLATEAU_SHARE = 0.2  # of the median column's light; below it, a step is the noise of a dark edge
FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 6

SCREEN_FRAMES = 8  # enough to show that an analogue recording has no constant pixel
# Photon counts fade into their dark regions, whose rims change a few times. A rim that changes this often
# has had 10 photons or more, and its neighbour would have none by a chance of exp(-10).
LEAST_RIM_CHANGES = 20
# Coarse grey levels leave constant specks too. Around a dead speck, this share of the frames must differ.
SPECK_RIM_SHARE = 0.8
MOST_STUCK_SHARE = 0.75  # beyond this the movie is a drawing or a mask, not a scan with a margin

FEWEST_LINES = 16
MARGIN_SHARE = 0.2  # of the lines, at either end
ALONG_PX = 5  # averaged along a line, against noise
FLOOR_SHARE = 0.1  # of the bright light, added before the logarithm so that faint tails do not count
# Empirical: clean scenes reach 1.8, and the `flyback` case of benchmarks/accuracy.py has 14 or more.
LEAST_ROUGHNESS = 4.0
LEAST_ABRUPT_SHARE = 0.3  # a Gaussian with an SD of 0.7 px reaches 0.24, and a step has 1


# Faults of the scanner and the detector, which stay put while the tissue moves.


def find_hot_pixels(sample: Block, field: Layout) -> np.ndarray:
    """Return the (y, x) of pixels far brighter, in any channel, than optics allow beside their neighbours."""
    hot = np.zeros(field.mask.shape, bool)
    halves = [sample.take(slice(start, None, 2)).mean() for start in range(min(2, len(sample.values)))]
    for mean, gap in zip(field.image(sample.mean()), field.image(halves[0] - halves[-1]) / 2, strict=True):
        if not np.isfinite(gap).any():
            continue
        hot |= _too_sharp(mean, np.nanpercentile(np.abs(gap), 95) / 2)
    # In an image that sharp everywhere, these are its structure.
    return np.argwhere(hot if hot.sum() <= max(3, 0.01 * field.n_pixels) else hot[:0])


def find_blanked(mean_image: np.ndarray) -> np.ndarray:
    """Return the (y, x) of the columns at either end of the line in which the laser is off.

    Light that ends at a fixed column, while the tissue moves across it, would pass for release.
    """
    blanked = np.zeros(mean_image.shape, bool)
    if mean_image.shape[1] >= 32 and np.isfinite(mean_image).mean(axis=0).min() > 0.5:
        light = np.nanmean(mean_image, axis=0)
        light -= light.min()
        if np.median(light) > 0:
            light[light < 0.02 * np.median(light)] = 0
            blanked[:, : _blanked_columns(light)] = True
            blanked[:, ::-1][:, : _blanked_columns(light[::-1])] = True
    return np.argwhere(blanked & np.isfinite(mean_image))


def saturated_share(sample: Block) -> float:
    """Return the share of samples piled up at the highest value, which unclipped noise reaches only once."""
    values = sample.values[:: max(1, len(sample.values) // 200)]
    if not (sampled := sample.weights.any(axis=0)).all():
        values = values[..., sampled]
    low, top = float(values.min()), float(values.max())
    count = int(np.count_nonzero(values == top))
    just_below = int(np.count_nonzero(values > top - max(0.01 * (top - low), 1.5))) - count
    return count / values.size if count > max(4, just_below) else 0.0


def estimate_bidirectional(sample: Block, field: Layout) -> float:
    """Return how far right the odd lines lie; 0 if that is negligible, unsure or not a raster scan."""
    (height, width) = field.mask.shape
    n_frames = len(sample.values)
    if not field.mask.all() or height < 8 or width < 32:
        return 0.0
    length = fft.next_fast_len(width + 2 * WIDEST_OFFSET_PX, real=True)
    cross = np.array(
        [_cross_lines(sample.take(span), field, length) for span in spans(n_frames, -(-n_frames // 64))]
    )
    cross *= np.exp(-((2 * np.pi * fft.rfftfreq(length)) ** 2))
    offsets_px = np.array(
        [_peak_lag(part.sum(axis=0), length) for part in np.array_split(cross, min(len(cross), 6))]
    )
    offset_px = float(np.median(offsets_px))
    spread_px = np.median(np.abs(offsets_px - offset_px))
    return round(offset_px, 2) if abs(offset_px) > max(NEGLIGIBLE_PX, 4 * spread_px) else 0.0


def drop_pixels(block: Block, field: Layout, pixels: np.ndarray) -> Block:
    """Give no weight to the pixels at these (n, 2) y and x."""
    if not len(pixels):
        return block
    weights = block.weights.copy()
    weights[:, field.index[tuple(pixels.T)]] = 0
    return Block(block.values, weights)


def align_lines(block: Block, field: Layout, bidirectional_px: float) -> Block:
    """Move the odd lines back."""
    if not bidirectional_px:
        return block
    values = block.values.astype(np.float32)
    weights = block.weights.copy()
    whole = round(bidirectional_px)
    if (dropped := ~weights.any(axis=0)).any():  # interpolation would spread their values
        nearest = ndimage.distance_transform_edt(dropped, return_distances=False, return_indices=True)[0]
        values[..., dropped] = values[..., nearest[dropped]]
    # Long interpolation leaves the noise nearly white; linear would halve it on every second line.
    exact = abs(bidirectional_px - whole) < NEGLIGIBLE_PX
    taps = np.ones(1) if exact else interpolation_taps(bidirectional_px - whole)
    _slide_odd_lines(values.reshape(-1, *field.mask.shape), whole, taps.astype(np.float32))
    lines = weights.reshape(-1, *field.mask.shape)[:, 1::2]
    slid = ndimage.shift(lines, (0, 0, -whole), order=0)
    lines[:] = slid if exact else ndimage.minimum_filter1d(slid, 3, mode="constant")
    return Block(values, weights)


def correct_frames(frames: Frames, pickup: Pickup, dropped: np.ndarray, bidirectional_px: float) -> Frames:
    """Return the same frames, corrected as they are read."""

    def read(start: int, stop: int) -> Block:
        block = drop_pixels(frames.read(start, stop), frames.layout, dropped)
        return align_lines(clear_block(block, pickup), frames.layout, bidirectional_px)

    return replace(frames, read=read)


def corrected_as(registration: Registration, frames: Frames) -> Frames:
    """Return a trial's raw frames as its registration saw them."""
    return correct_frames(frames, registration.pickup, registration.hot_pixels, registration.bidirectional_px)


def _blanked_columns(light: np.ndarray) -> int:
    """Return how many of the first columns are unlit, or part of the sudden rise after those."""
    for count in range(1, min(len(light) // 5, len(light) - BLANKING_RISE_PX - PLATEAU_PX)):
        plateau = light[count + BLANKING_RISE_PX :][:PLATEAU_PX]
        is_level = plateau[0] > 0.75 * plateau[:3].max() and plateau.min() > 0.4 * plateau.max()
        is_lit = plateau.min() > LEAST_PLATEAU_SHARE * np.median(light)
        if is_level and is_lit and light[:count].max() < 0.1 * plateau.min() < light[count]:
            return count + int(np.argmax(light[count:] >= 0.85 * plateau[0]))
    return 0


def _too_sharp(mean: np.ndarray, noise: float) -> np.ndarray:
    dark, bright = np.nanpercentile(mean, [5, 99])
    light = np.nan_to_num(mean - dark)
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    # The second brightest neighbour, so that two hot pixels side by side do not hide each other.
    beside = ndimage.rank_filter(light, -2, footprint=ring, mode="mirror")
    least = 0.1 * (bright - dark) + 8 * noise
    # Fourth differences cancel whatever has passed the optics, and so show a hot pixel on a bright dendrite.
    spike = ndimage.correlate(
        mean, np.outer(FOURTH_DIFFERENCE, FOURTH_DIFFERENCE), mode="constant", cval=np.nan
    )
    spike = np.nan_to_num(spike)
    return (light - 2 * beside > least) | (
        (spike > 0.15 * beside + least) & (spike == ndimage.maximum_filter(spike, 5))
    )


@kernel
def _slide_odd_lines(images: np.ndarray, whole: int, taps: np.ndarray) -> None:
    width, reach = images.shape[2], len(taps) // 2
    padded = np.empty(width + 2 * reach, np.float32)
    for image in images:
        for y in range(1, len(image), 2):
            line = image[y]
            for i in range(len(padded)):
                padded[i] = line[min(max(i - reach + whole, 0), width - 1)]
            line[:] = 0
            for j in range(len(taps)):
                tap, source = taps[j], padded[j:]
                for i in range(width):
                    line[i] += tap * source[i]


def _cross_lines(block: Block, field: Layout, length: int) -> np.ndarray:
    """Return the cross-spectrum of the odd and the even lines of some frames' mean."""
    slopes = np.diff(block.mean().reshape(field.mask.shape), axis=1)
    slopes[np.isnan(slopes)] = 0
    spectra = fft.rfft(slopes * np.hanning(slopes.shape[1]).astype(np.float32), length)
    # Each line against the lines on both sides, so that a slanted dendrite pulls both ways.
    cross = spectra[1:-1] * np.conj(spectra[:-2] + spectra[2:])
    return cross[0::2].sum(axis=0) + np.conj(cross[1::2].sum(axis=0))


def _peak_lag(cross_spectrum: np.ndarray, length: int, steps: int = 50) -> float:
    lags = np.arange(-WIDEST_OFFSET_PX * steps, WIDEST_OFFSET_PX * steps + 1)
    return lags[fft.irfft(cross_spectrum, length * steps)[lags].argmax()] / steps


# Pixels that carry no tissue: those without noise, and outer lines that do not continue the image.
#
# Light that ends at a fixed place, while the tissue moves across it, would pass for release.


def find_stuck(sample: Block, field: Layout) -> np.ndarray:
    """Find the regions of a raster scan that hold one value throughout, right beside noisy pixels.

    Those are dead pixels, pinned columns, padded margins and the outside of a round scan. The dark parts of
    a photon-counting movie are not, and neither is tissue that is bright enough to saturate.

    Parameters
    ----------
    sample
        Raw frames from all through a trial.
    field
        Their layout. Nothing is found unless it is a whole rectangle.

    Returns
    -------
    pixels : (n, 2) ndarray
        The y and x of each such pixel.
    """
    values, shape = sample.values, field.mask.shape
    screened = values[:: 1 + len(values) // SCREEN_FRAMES]
    if not field.mask.all() or not (screened == values[0]).all(axis=(0, 1)).any():
        return np.zeros((0, 2), int)
    sampled = (sample.weights > 0).any(axis=0).reshape(shape)
    changes = (values[1:] != values[:-1]).any(axis=1).sum(axis=0, dtype=np.uint16).reshape(shape)
    constant = changes == 0
    in_whole_line = constant.all(axis=0) | constant.all(axis=1, keepdims=True)
    saturated = (values[0] == values.max(axis=(0, 2))[:, None]).all(axis=0).reshape(shape)
    regions, n_regions = ndimage.label(sampled & constant & (in_whole_line | ~saturated))
    rims = ndimage.grey_dilation(regions, 3) * ~constant
    is_speck = np.bincount(regions.ravel(), minlength=n_regions + 1) < min(shape)
    least_changes = np.maximum(LEAST_RIM_CHANGES, is_speck * SPECK_RIM_SHARE * len(values))
    lively = np.bincount(rims[changes >= least_changes[rims]], minlength=n_regions + 1)
    is_cut_off = 2 * lively > np.bincount(rims.ravel(), minlength=n_regions + 1)
    stuck = is_cut_off[regions] & (regions > 0)
    return np.argwhere(stuck & (stuck.mean() <= MOST_STUCK_SHARE))


def find_margins(mean_image: np.ndarray, field: Layout) -> np.ndarray:
    """Find the outer lines and columns that a seam, sharper than optics allow, cuts off from the image.

    In those the laser is blanked, or the scanner flies back over other places.

    Parameters
    ----------
    mean_image : (y, x) ndarray
        The mean of unregistered frames, NaN where nothing is sampled.
    field
        Their layout. Nothing is found unless it is a whole rectangle.

    Returns
    -------
    pixels : (n, 2) ndarray
        The y and x of each sampled pixel in such a line or column.
    """
    if not field.mask.all():
        return np.zeros((0, 2), int)
    outside = np.zeros(mean_image.shape, bool)
    for image, marks in ((mean_image, outside), (mean_image.T, outside.T)):
        if len(image) >= FEWEST_LINES and (log_light := _log_light(image)) is not None:
            marks[_lines_beyond_seam(log_light)] = True
            marks[::-1][_lines_beyond_seam(log_light[::-1])] = True
    return np.argwhere(outside & np.isfinite(mean_image))


def _log_light(image: np.ndarray) -> np.ndarray | None:
    """Return the logarithm, in which dim and bright tissue bend alike; None for a featureless image."""
    smooth = ndimage.correlate1d(image, np.full(ALONG_PX, 1 / ALONG_PX), axis=1)
    known = smooth[np.isfinite(smooth)]
    dark, bright = np.percentile(known, [5, 99]) if len(known) else (0, 0)
    return np.log(np.maximum(smooth - dark, 0) + FLOOR_SHARE * (bright - dark)) if bright > dark else None


def _lines_beyond_seam(log_light: np.ndarray) -> np.ndarray:
    """Return the numbers of the first lines that do not belong to the image."""
    n_margin = int(MARGIN_SHARE * len(log_light))
    # How badly each line is predicted by the two that follow it.
    roughness = np.nansum(np.diff(log_light, 2, axis=0) ** 2, axis=1)
    further_in = np.max([roughness[ahead:][:n_margin] for ahead in (1, 2, 3)], axis=0)
    limit = LEAST_ROUGHNESS * np.maximum(further_in, np.percentile(roughness[n_margin:-n_margin], 90))
    roughness = roughness[:n_margin]
    abrupt = _abrupt_steps(log_light[: n_margin + 2])
    seams = np.flatnonzero((roughness > limit) & abrupt)
    if not len(seams):
        return seams
    n_outer = seams[-1] + 1
    # Tissue beyond one faulty line, or in another strip of the scan, is smooth and has contrast of its own.
    smooth = np.convolve(roughness[:n_outer] < limit[seams[-1]], np.ones(3))[:n_outer] > 0
    contrast = np.ma.masked_invalid(log_light[: n_outer + 3]).std(axis=1).filled(0)
    is_tissue = contrast[:n_outer][smooth].sum() > smooth.sum() * contrast[n_outer:].mean() / 2
    return np.flatnonzero(~(smooth & is_tissue))


def _abrupt_steps(log_light: np.ndarray) -> np.ndarray:
    """Mark the steps from line to line that much exceed both of their neighbours, as no flank does."""
    steps = np.diff(log_light, axis=0)
    own, after = steps[:-1], steps[1:]
    before = np.vstack([after[:1], own[:-1]])
    excess = own - np.clip(own, np.fmin(before, after), np.fmax(before, after))
    return np.nansum(excess**2, axis=1) > LEAST_ABRUPT_SHARE * np.nansum(own**2, axis=1)
