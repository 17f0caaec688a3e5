"""A candidate's own evidence of release: what its brighter neighbours cannot account for."""

import numpy as np
from scipy import sparse

from gluflow.assays.glutamate.detection.mixture import Mixture
from gluflow.assays.glutamate.detection.null import Explained, Null
from gluflow.assays.glutamate.detection.shapes import distances

ECHO_WIDTHS = 2.6  # within which a brighter source's events may show in a trace
CLEAR_SD = 2.0  # above which a bin of a trace is taken for release
JITTER_PX = 0.5  # from whole-pixel moves of the evidence, errors of registration and changes of focus


def own_scores(mixture: Mixture, signals: np.ndarray, null: Null) -> np.ndarray:
    """Score each trace without the echo of its brighter neighbours, and discount its noisier bins.

    `signals` is the traces' covariance less that of their noise.
    """
    region, shapes = mixture.region, mixture.footprints.shapes
    noise = null.variance * mixture.noise_covariance.diagonal()
    brighter = signals.diagonal() / noise > (signals.diagonal() / noise)[:, None]
    apart_widths = distances(shapes[:, :2]) / np.exp(shapes[:, 2])
    echoes = np.clip(signals / np.maximum(signals.diagonal(), noise), 0, 1)
    own = _sparse(np.eye(len(shapes)) - brighter * (apart_widths < ECHO_WIDTHS) * echoes)
    added = _from_neighbours(mixture, noise, brighter, apart_widths)
    traces = own @ mixture.traces / np.sqrt(1 + added / noise[:, None].astype(np.float32))
    filters = own @ mixture.filters
    itself = Explained(-sparse.eye_array(len(traces), format="csr"), filters, traces)
    return null.score(region, sparse.csr_array(filters.shape), itself).up


def _from_neighbours(
    mixture: Mixture, noise: np.ndarray, brighter: np.ndarray, apart_widths: np.ndarray
) -> np.ndarray:
    """Return the (sources, bins) variance that the releases of brighter sources add.

    Their light brings shot noise, and never lies exactly where it is expected.
    """
    clear = np.maximum(mixture.traces - CLEAR_SD * np.sqrt(noise, dtype=np.float32)[:, None], 0)
    levels = np.minimum(np.maximum(mixture.traces, 0), 3 * clear)
    dff = mixture.matched / np.maximum(mixture.region.light, 0.5)
    shot = (mixture.filters.power(2) @ dff.T).toarray()
    apart_px = np.maximum(distances(mixture.footprints.centres_px), 1)
    leak = JITTER_PX / apart_px * np.exp(-np.minimum(apart_widths**2 / 12, 40))
    return _sparse(brighter * shot) @ levels + _sparse(brighter * leak**2) @ levels**2


def _sparse(matrix: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(np.where(np.abs(matrix) > 1e-4, matrix, 0).astype(np.float32))
