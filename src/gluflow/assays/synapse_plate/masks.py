"""From a movie to a label image of its synapses or cell bodies."""

import numpy as np
from scipy import ndimage

from gluflow.assays.synapse_plate.field import Field, weigh_frames, without_drift
from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.errors import TrialError
from gluflow.rois.segment import filter_by_area, label_regions

_CROSS = ndimage.generate_binary_structure(2, 1)
_BODY = np.hypot(*np.ogrid[-6:7, -6:7]) <= 6
_SHARPEN = 40
_SMOOTH_PX = 0.7
# Both in a pixel's noise SDs, of which smoothing leaves 0.42.
_LEAST_SD = 0.65
_LEAST_PEAK = 2.5


def seeks_response(recipe: Recipe) -> bool:
    """Whether the mask is meant to hold the pixels that respond, rather than S3T's plain cut of an image."""
    plain = recipe.plain_mask or recipe.cell_bodies or recipe.spatial_threshold is not None
    return recipe.projection == "svd" and recipe.singular_vector != 1 and not plain


def find_synapses(field: Field, recipe: Recipe, reference: np.ndarray | None = None) -> np.ndarray:
    """Return the label image. `reference` holds the (frames, k) time courses of the projection `dict`."""
    n_sd = recipe.spatial_threshold_sd
    n_sd = (1 if recipe.cell_bodies else 2) if n_sd is None else n_sd
    if seeks_response(recipe):
        response = field.repaired(_response_image(field, recipe.singular_vector))
        return _split(_above_noise(response, field, n_sd), response, field.noise)
    sharp = _sharpen(field.repaired(_projection(field, recipe, reference)))
    level = (
        sharp.mean() + n_sd * sharp.std() if recipe.spatial_threshold is None else recipe.spatial_threshold
    )
    return label_regions(_open(sharp > level, _BODY if recipe.cell_bodies else _CROSS), by="column")


def doubt_vector(field: Field, recipe: Recipe) -> list[str]:
    """Warn if a chosen singular vector is not the response."""
    number = recipe.singular_vector or (0 if seeks_response(recipe) else 2)
    if recipe.projection != "svd" or recipe.cell_bodies or number < 2:
        return []
    if _is_captured(field, number):
        outcome = (
            "so the response was used in its place" if seeks_response(recipe) else "which spoils the mask"
        )
        return [f"Singular vector {number} is a hot pixel or bleaching, {outcome}."]
    if _likeness(field, number) > 0.5:
        return []
    return [
        f"Singular vector {number} is not the main response, and may be noise. "
        "`singular_vector` (Eigenvalue Number) 0 finds that."
    ]


def _vector_image(field: Field, number: int) -> np.ndarray:
    if number > len(field.low_rank.values):
        raise TrialError(f"The selected frames have no singular vector {number}. Choose a lower one.")
    return field.low_rank.images[number - 1]


def _is_captured(field: Field, number: int) -> bool:
    """Whether most of a vector lies in single pixels, or in slow drift."""
    shares = _vector_image(field, number) ** 2
    brisk = without_drift(field.low_rank.courses[:, number - 1])
    return bool(max(shares.max(), shares[field.faulty].sum()) > 0.5 or brisk @ brisk < 0.25)


def _course(field: Field, number: int) -> np.ndarray:
    course = without_drift(field.low_rank.courses[:, number - 1])
    return course / np.linalg.norm(course)


def _likeness(field: Field, number: int) -> float:
    return float(field.low_rank.response @ _course(field, number))


def _response_image(field: Field, number: int) -> np.ndarray:
    """How much each pixel follows a vector's time course, or with 0 the response.

    The vector's own image would not do: it is orthogonal to the mean image, which cancels weak synapses.
    """
    if not number or _is_captured(field, number) or _likeness(field, number) > 0.95:
        return field.low_rank.response_image
    return weigh_frames(field.movie, _course(field, number)[:, None])[0]


def _sharpen(image: np.ndarray) -> np.ndarray:
    return image + _SHARPEN * (image - ndimage.gaussian_filter(image, 16, mode="nearest", truncate=2))


def _open(mask: np.ndarray, footprint: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(ndimage.binary_erosion(mask, footprint, border_value=1), footprint)


def _above_noise(response: np.ndarray, field: Field, n_sd: float) -> np.ndarray:
    """Cut the response image, in units of each pixel's noise."""
    scores = response / field.noise
    # Lone peaks are cut down first, or smoothing would spread them enough to survive the opening.
    highest = 3 + 2 * ndimage.median_filter(scores, 3, mode="mirror").clip(0)
    # Mirrored, an edge pixel counts once. Counted twice, its noise would pass for a synapse.
    smooth = ndimage.gaussian_filter(np.minimum(scores, highest), _SMOOTH_PX, mode="mirror")
    sharp = _sharpen(smooth)
    level = sharp.mean() + n_sd * sharp.std()
    # Measured again between the synapses, so that a crowded field does not raise its own threshold.
    # Going on until it settles would let in the neurites, where these respond too.
    for _ in range(4):
        rest = sharp[sharp <= level]
        level = rest.mean() + n_sd * max(rest.std(), (1 + _SHARPEN) * _LEAST_SD)
    mask = _open(sharp > level, _CROSS)
    # A spot with activity of its own follows any time course a little, by chance.
    sure = (smooth > _LEAST_PEAK) & (response > _LEAST_PEAK * field.unrest)
    return ndimage.binary_propagation(mask & sure, mask=mask)


def _split(mask: np.ndarray, response: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Part synapses that touch, and trim each to a third of its own peak."""
    if not mask.any():
        return label_regions(mask)
    from skimage.morphology import h_maxima
    from skimage.segmentation import watershed

    image = ndimage.gaussian_filter(response / np.median(noise[mask]), _SMOOTH_PX)
    spots = np.where(mask, (image - 0.7 * ndimage.gaussian_filter(image, 2)).clip(0), -2)
    # The dip between two peaks must be a tenth of their height, and one noise SD more.
    seeds = label_regions(h_maxima(np.log(spots + 10), 0.1) * mask > 0, by="column")
    labels = watershed(-spots, seeds, mask=mask)
    peaks = np.zeros(labels.max() + 1)
    np.maximum.at(peaks, labels[mask], image[mask])
    return filter_by_area(np.where(image >= peaks[labels] / 3, labels, 0), min_px=3)


def _projection(field: Field, recipe: Recipe, reference: np.ndarray | None) -> np.ndarray:
    kind = "mean" if recipe.cell_bodies else recipe.projection
    if kind == "svd":
        return _vector_image(field, recipe.singular_vector or 2)
    if kind == "dict" and reference is not None:
        return _regress(field, reference, recipe.singular_vector)
    if kind == "change":
        mean = field.projections.mean.astype(np.float32)
        changes = (np.abs(frames[:, 0] - mean).sum(axis=0) for _, frames in field.movie.chunks())
        return np.asarray(sum(changes)) / field.movie.shape[0]
    if kind == "minis":
        return _largest_rise(field)
    return getattr(field.projections, {"std": "sd", "max": "maximum"}.get(kind, kind))


def _regress(field: Field, reference: np.ndarray, number: int) -> np.ndarray:
    """Each pixel's weight on one of the time courses. S3T takes the second unless told otherwise."""
    column = (number or 2) - 1 if reference.shape[1] > 1 else 0
    if column >= reference.shape[1]:
        raise TrialError(f"Vref.csv has no column {number}. Lower the eigenvalue number.")
    constant = [] if (np.ptp(reference, axis=0) == 0).any() else [np.ones(len(reference))]
    weights = np.linalg.pinv(np.column_stack([reference, *constant]))[column]
    return weigh_frames(field.movie, weights[:, None])[0]


def _largest_rise(field: Field) -> np.ndarray:
    """How far any three frames lie above the five before them, in noise SDs."""
    largest, n_frames = np.zeros(field.movie.shape[2:]), field.movie.shape[0]
    for start in range(0, n_frames - 7, field.movie.chunk_frames):
        frames = field.movie.read(start, min(start + field.movie.chunk_frames + 7, n_frames))[:, 0]
        sums = np.cumsum(frames, axis=0, dtype=np.float32)
        rises = (sums[7:] - sums[4:-3]) / 3 - (sums[4:-3] - sums[:-7] + frames[:-7]) / 5
        largest = np.maximum(largest, rises.max(axis=0))
    return largest / field.noise
