"""Light from out of focus, which changes in every frame and is far wider than a synapse.

Each tile's background is predicted from the tiles around it and never from itself, as the ring of CNMF-E
is (Zhou et al. 2018). How well that predicts the tile says how much of the prediction to use.
"""

import numpy as np
from scipy import fft, ndimage

from gluflow.compiled import kernel
from gluflow.frames import Layout
from gluflow.lanes import LANES, line, repeat

WIDTHS_TILES = (8.0, 3.0, 1.5, 0.9)  # of the Gaussian neighbourhoods, from coarse to fine
LEAST_EVIDENCE_SD = 5.0
# A prediction must be worth this share of a tile's noise variance. Faint synapses that straddle two tiles
# stay below it.
LEAST_EXPLAINED = 0.02
# Keeps a prediction small where hardly any tile around it can be trusted; in usual weights of a tile.
PRIOR_WEIGHT = 0.15
SPECTRUM_BANDS = 12
MOST_MISSED, REMAINDER_TILES = 0.25, 0.7  # share of the background's variance, and width, of the last fit
CONTRAST_TILES = 2.0


def fit_background(
    excess: np.ndarray, weights: np.ndarray, flat: np.ndarray, cells: Layout, widths_tiles: list[float]
) -> np.ndarray:
    """Estimate the background of every tile in every bin.

    Parameters
    ----------
    excess : (bins, tiles) ndarray
        The mean light of each tile, less what is expected of it, in counts.
    weights : (bins, tiles) ndarray
        One over the variance of those means, or less for a tile that is not trusted.
    flat : (tiles,) ndarray
        What a background of one count adds to `excess`.
    cells : Layout
        Where the tiles lie.
    widths_tiles : list of float
        The neighbourhoods to use, from `supported_widths`.

    Returns
    -------
    (bins, rows, columns) ndarray
        Counts, for every tile of the canvas.
    """
    excess = cells.image(excess, 0)
    weights = cells.image(weights, 0)
    flat_image = cells.image(flat, 0)
    background = np.zeros_like(excess)
    length = fft.next_fast_len(len(excess), real=True)
    spectrum = fft.dct(excess, n=length, axis=0, norm="ortho")
    for width_tiles in widths_tiles:
        predicted = fft.dct(
            _predict(excess, weights, flat_image, width_tiles), n=length, axis=0, norm="ortho"
        )
        predicted *= _wiener_gains(predicted, spectrum, weights.mean(axis=0) * flat_image, flat_image)
        spectrum -= flat_image * predicted
        predicted = fft.idct(predicted, axis=0, norm="ortho", overwrite_x=True)[: len(excess)]
        background += predicted
        excess -= flat_image * predicted
    return background + _remainder(excess, weights, flat_image, background)


def _remainder(
    excess: np.ndarray, weights: np.ndarray, flat: np.ndarray, background: np.ndarray
) -> np.ndarray:
    """Fit what the neighbours could not predict, which grows with the background and so matters in bursts."""
    size = _around(background**2, 1.0, itself=True) / np.float32(2 * np.pi)
    load = weights * size
    load -= load.mean(axis=0)
    missed = np.sum(load * weights * excess**2, dtype=float) / max(np.sum(load**2, dtype=float), 1e-30)
    expected = np.float32(np.clip(missed, 0, MOST_MISSED)) * size
    gain = expected / (expected * _around(weights * flat**2, REMAINDER_TILES, itself=True) + 1)
    remainder = np.zeros_like(background)
    for _ in range(2):
        remainder += gain * _around(
            weights * flat * (excess - flat * remainder), REMAINDER_TILES, itself=True
        )
    return remainder


def contrast(light: np.ndarray, weights: np.ndarray, flat: np.ndarray, cells: Layout) -> np.ndarray:
    """Return the part of the tiles' resting light that a background could not imitate."""
    of_light, of_weights, of_flat = cells.image(np.array([light, weights, flat]), 0)
    around = _predict(of_light[None], of_weights[None], of_flat, CONTRAST_TILES, prior=1e-6)
    return light - flat * around[0, cells.mask]


def supported_widths(excess: np.ndarray, weights: np.ndarray, flat: np.ndarray, cells: Layout) -> list[float]:
    """Return the neighbourhoods that predict a sample of bins; none where the background is steady."""
    excess = cells.image(excess, 0)
    weights = cells.image(weights, 0)
    flat_image = cells.image(flat, 0)
    supported = []
    for width_tiles in WIDTHS_TILES:
        predicted = flat_image * _predict(excess, weights, flat_image, width_tiles)
        shared = np.sum(weights * predicted * excess, dtype=float)
        power = max(np.sum(weights * predicted**2, dtype=float), 1e-30)
        explained = max(shared, 0) ** 2 / power
        total = np.sum(weights * excess**2, dtype=float)
        if explained > LEAST_EVIDENCE_SD**2 and explained > LEAST_EXPLAINED * total:
            supported.append(width_tiles)
            excess -= np.float32(min(shared / power, 1)) * predicted
    return supported


def _predict(
    excess: np.ndarray, weights: np.ndarray, flat: np.ndarray, width_tiles: float, prior: float = PRIOR_WEIGHT
) -> np.ndarray:
    """Return the weighted mean of each tile's neighbours."""
    pull = weights * flat * excess
    information = weights * flat**2
    usual = np.percentile(information.mean(axis=0)[flat != 0], 75)
    return _around(pull, width_tiles) / (
        _around(information, width_tiles) + np.float32(prior * usual + 1e-30)
    )


def _around(images: np.ndarray, width_tiles: float, *, itself: bool = False) -> np.ndarray:
    """Return Gaussian-weighted sums over the other tiles of (bins, rows, columns) images."""
    reach = int(np.ceil(4 * width_tiles)) - 1
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_tiles) ** 2).astype(np.float32)
    sums = np.empty(images.shape, np.float32)
    _sum_around(np.ascontiguousarray(images, np.float32), taps, float(not itself), sums)
    return sums


@kernel
def _sum_around(images: np.ndarray, taps: np.ndarray, left_out: float, sums: np.ndarray) -> None:
    n_bins, height, width = images.shape
    reach = len(taps) // 2
    padded = np.zeros((height, width + 2 * reach), np.float32)
    for t in range(n_bins):
        for y in range(height):
            for start in range(0, width, LANES):
                total = repeat(0)
                for other in range(max(y - reach, 0), min(y + reach + 1, height)):
                    total += line(taps, reach - y)[other] * line(images, t, other, 0)[start, width]
                line(padded, y, reach)[start, width] = total
        for y in range(height):
            for start in range(0, width, LANES):
                total = -left_out * line(images, t, y, 0)[start, width]
                for tap in range(len(taps)):
                    total += taps[tap] * line(padded, y, tap)[start, width]
                line(sums, t, y, 0)[start, width] = total


def _wiener_gains(
    predicted: np.ndarray, measured: np.ndarray, weights: np.ndarray, flat: np.ndarray
) -> np.ndarray:
    """Return how much of each frequency of a prediction the tiles confirm, given both their spectra."""
    band = 1 + len(predicted) // SPECTRUM_BANDS
    weighted = predicted * weights
    shared, power = (np.einsum("fyx,fyx->f", weighted, each) for each in (measured, predicted * flat))
    shared, power = (ndimage.uniform_filter1d(each.astype(float), band) for each in (shared, power))
    return np.clip(shared / np.maximum(power, 1e-30), 0, 1).astype(np.float32)[:, None, None]
