"""Pixels that carry no tissue: those without noise, and outer lines that do not continue the image.

Light that ends at a fixed place, while the tissue moves across it, would pass for release.
"""

import numpy as np
from scipy import ndimage

from gluflow.frames import Block, Layout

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
    roughness, abrupt = roughness[:n_margin], _abrupt_steps(log_light[: n_margin + 2])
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
