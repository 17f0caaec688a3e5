"""From a movie to a label image of its synapses or cell bodies.

Constants marked "empirical" are checked by tests/synapse_plate/test_science.py and
benchmarks/synapse_plate.py, on simulated wells.
"""

import numpy as np
from scipy import ndimage

from gluflow.assays.synapse_plate.field import Field, weigh_frames, without_drift
from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.errors import TrialError
from gluflow.registration.template import fill_unseen
from gluflow.rois.segment import filter_by_area, label_regions

# S3T's recipe: sharpen, cut at some SDs above the mean, and open.
_SHARPEN_GAIN = 40
_SHARPEN_SIGMA_PX = 16
_SYNAPSE_THRESHOLD_SD = 2
_CELL_BODY_THRESHOLD_SD = 1
_SYNAPSE_OPENING = ndimage.generate_binary_structure(2, 1)  # a 3 by 3 cross
_CELL_BODY_OPENING = np.hypot(*np.ogrid[-6:7, -6:7]) <= 6  # a disc of radius 6
_DEFAULT_VECTOR = 2  # the first is the mean image

# Empirical. The two limits are in a pixel's noise SDs.
_SMOOTH_PX = 0.7
_SMOOTHED_SD = 0.42  # what that smoothing leaves of white noise
_MIN_BACKGROUND_SD = 0.65
_MIN_PEAK_SD = 2.5
_COARSER = (2, 4)  # multiples of that smoothing, which lift large, faint boutons out of the noise
_MIN_GAIN = 1.05  # in the number of spots, for which a coarser smoothing is taken

_MOTION_MARGIN_PX = 6  # empirical: the surroundings of a region, in which motion must show too
_MOST_MOTION_SHARE = 0.4  # empirical: of a region's response
_MIN_MOVED_SHARE = 0.25  # empirical: of the regions

# Empirical: how well a singular vector's time course correlates with the response.
_SIMILAR_CORRELATION = 0.5
_SAME_CORRELATION = 0.95


def seeks_response(recipe: Recipe) -> bool:
    """Whether the mask is meant to hold the pixels that respond, rather than S3T's plain cut of an image."""
    plain = recipe.plain_mask or recipe.cell_bodies or recipe.spatial_threshold is not None
    return recipe.projection == "svd" and recipe.singular_vector != 1 and not plain


def find_synapses(field: Field, recipe: Recipe, reference: np.ndarray | None = None) -> np.ndarray:
    """Find a well's synapses, or its cell bodies if the recipe asks for those.

    Parameters
    ----------
    field : Field
    recipe : Recipe
        Chooses the image that is cut, and the threshold.
    reference : (n_frames, n_courses) ndarray, optional
        The time courses of `Vref.csv`, for the projection `dict`.

    Returns
    -------
    labels : (y, x) int ndarray
        0 outside the regions, which are numbered from 1.

    Notes
    -----
    Stretches of a neurite that responds can pass for synapses. S3T's plain cut, which is used unless
    `seeks_response`, loses the weaker synapses of crowded or bright fields.
    """
    n_sd = recipe.spatial_threshold_sd
    if n_sd is None:
        n_sd = _CELL_BODY_THRESHOLD_SD if recipe.cell_bodies else _SYNAPSE_THRESHOLD_SD
    if seeks_response(recipe):
        response = field.repaired(_response_image(field, recipe.singular_vector))
        return _responding(response, field, n_sd)

    image = field.repaired(_projection(field, recipe, reference))
    sharp = _sharpen(image)
    threshold = recipe.spatial_threshold
    if threshold is None:
        threshold = sharp.mean() + n_sd * sharp.std()
    footprint = _CELL_BODY_OPENING if recipe.cell_bodies else _SYNAPSE_OPENING
    return label_regions(_open(sharp > threshold, footprint), by="column")


def doubt_vector(field: Field, recipe: Recipe) -> list[str]:
    """Warn if a chosen singular vector is not the response."""
    number = recipe.singular_vector or (0 if seeks_response(recipe) else _DEFAULT_VECTOR)
    if recipe.projection != "svd" or recipe.cell_bodies or number < 2:
        return []
    if _is_artefact(field, number):
        outcome = (
            "so the response was used in its place" if seeks_response(recipe) else "which spoils the mask"
        )
        return [f"Singular vector {number} is a hot pixel or bleaching, {outcome}."]
    if _correlation_with_response(field, number) > _SIMILAR_CORRELATION:
        return []
    return [
        f"Singular vector {number} is not the main response, and may be noise. "
        "`singular_vector` (Eigenvalue Number) 0 finds that."
    ]


def _vector_image(field: Field, number: int) -> np.ndarray:
    if number > len(field.low_rank.values):
        raise TrialError(f"The selected frames have no singular vector {number}. Choose a lower one.")
    return field.low_rank.images[number - 1]


def _is_artefact(field: Field, number: int) -> bool:
    """Whether most of a vector lies in single pixels, or in slow drift."""
    # Images and time courses have unit length, so their squares are shares of the vector.
    shares = _vector_image(field, number) ** 2
    share_in_faults = max(shares.max(), shares[field.faulty].sum())
    detrended = without_drift(field.low_rank.courses[:, number - 1])
    share_beyond_drift = detrended @ detrended
    return bool(share_in_faults > 0.5 or share_beyond_drift < 0.25)


def _course(field: Field, number: int) -> np.ndarray:
    course = without_drift(field.low_rank.courses[:, number - 1])
    return course / np.linalg.norm(course)


def _correlation_with_response(field: Field, number: int) -> float:
    return float(field.low_rank.response @ _course(field, number))


def _response_image(field: Field, number: int) -> np.ndarray:
    """How much each pixel follows a vector's time course, or with 0 the response.

    The vector's own image would not do: it is orthogonal to the mean image, which cancels weak synapses.
    """
    if (
        not number
        or _is_artefact(field, number)
        or _correlation_with_response(field, number) > _SAME_CORRELATION
    ):
        return field.low_rank.response_image
    return weigh_frames(field.movie, _course(field, number)[:, None])[0]


def _sharpen(image: np.ndarray) -> np.ndarray:
    blurred = ndimage.gaussian_filter(image, _SHARPEN_SIGMA_PX, mode="nearest", truncate=2)
    return image + _SHARPEN_GAIN * (image - blurred)


def _open(mask: np.ndarray, footprint: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(ndimage.binary_erosion(mask, footprint, border_value=1), footprint)


def _responding(response: np.ndarray, field: Field, n_sd: float) -> np.ndarray:
    """Label the spots of the response image, at the finest smoothing that finds about all of them."""
    scores = response / field.noise
    # Lone peaks are cut down first, or smoothing would spread them enough to survive the opening.
    scores = np.minimum(scores, 3 + 2 * ndimage.median_filter(scores, 3, mode="mirror").clip(0))
    mask = _above_noise(scores, response, field, n_sd, 1)
    labels = _split(mask, response, field.noise, 1)
    for scale in _COARSER:
        mask = _above_noise(scores, response, field, n_sd, scale)
        # Spots that touch count once here, so a coarser smoothing never wins by joining them.
        if label_regions(mask).max() > _MIN_GAIN * labels.max():
            labels = _split(mask, response, field.noise, scale)
    return labels


def _above_noise(
    scores: np.ndarray, response: np.ndarray, field: Field, n_sd: float, scale: int
) -> np.ndarray:
    """Cut the response image, in units of each pixel's noise. Smoothing is `scale` times the finest."""

    def smoothed(image: np.ndarray) -> np.ndarray:
        # Mirrored, an edge pixel counts once. Counted twice, its noise would pass for a synapse.
        return ndimage.gaussian_filter(image, scale * _SMOOTH_PX, mode="mirror")

    smooth = smoothed(scores)
    if scale > 1:
        # Haze is no spot. What is left is scaled to the noise that the finest smoothing leaves.
        smooth -= ndimage.gaussian_filter(smooth, _SHARPEN_SIGMA_PX, mode="mirror", truncate=2)
        low, middle = np.quantile(smooth, [0.16, 0.5])
        smooth = (smooth - middle) / max(1 / scale, (middle - low) / _SMOOTHED_SD)
    sharp = _sharpen(smooth)
    level = sharp.mean() + n_sd * sharp.std()
    # Measured again between the synapses, so that a crowded field does not raise its own threshold.
    # Going on until it settles would let in the neurites, where these respond too.
    least_sd = (1 + _SHARPEN_GAIN) * _MIN_BACKGROUND_SD  # sharpening amplifies the noise by that factor
    for _ in range(4):
        background = sharp[sharp <= level]
        level = background.mean() + n_sd * max(background.std(), least_sd)
    mask = _open(sharp > level, _SYNAPSE_OPENING)
    # A spot with activity of its own follows any time course a little, by chance.
    other_variance = field.detrended_sd**2 - response**2 / (field.movie.shape[0] - 1)
    if scale > 1:
        activity = smoothed(other_variance - field.noise**2).clip(0)
        response, other_variance = smoothed(response), activity + (field.noise / scale) ** 2
    sure = (smooth > _MIN_PEAK_SD) & (response > _MIN_PEAK_SD * np.sqrt(other_variance.clip(0)))
    return ndimage.binary_propagation(mask & sure, mask=mask)  # the regions that hold a sure pixel


def _split(mask: np.ndarray, response: np.ndarray, noise: np.ndarray, scale: int) -> np.ndarray:
    """Part synapses that touch, and trim each to a third of its own peak."""
    if not mask.any():
        return label_regions(mask)
    from skimage.morphology import h_maxima
    from skimage.segmentation import watershed

    image = ndimage.gaussian_filter(response / np.median(noise[mask]), scale * _SMOOTH_PX)
    # Taking off most of a wider blur deepens the dips between neighbours.
    sharpened = image - 0.7 * ndimage.gaussian_filter(image, 2 * scale)
    spots = np.where(mask, sharpened.clip(0), -2)
    # A dip of 0.1 in log(height + 10) is a tenth of the peaks' height, and one noise SD more.
    summits = h_maxima(np.log(spots + 10), 0.1)
    seeds = label_regions(summits * mask > 0, by="column")
    labels = watershed(-spots, seeds, mask=mask)
    peaks = np.zeros(labels.max() + 1)
    np.maximum.at(peaks, labels[mask], image[mask])
    trimmed = np.where(image >= peaks[labels] / 3, labels, 0)
    return filter_by_area(trimmed, min_px=3)


def follow_motion(field: Field, labels: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Which regions only brighten because the tissue moves, or changes focus, in step with the stimuli.

    Such a twitch adds the slopes and the curvature of the resting image to the response image. How much of
    them is judged from the pixels around a region, so that a synapse's own light cannot explain it away.
    """
    moved = np.zeros(labels.max(), bool)
    if not moved.size or recipe.reuse_mask or not seeks_response(recipe):
        return moved
    response = ndimage.gaussian_filter(field.repaired(_response_image(field, recipe.singular_vector)), 1)
    rest = fill_unseen(np.where(field.faulty, np.nan, field.projections.mean))
    orders = ((1, 0), (0, 1), (2, 0), (0, 2), (0, 0))
    terms = np.dstack([*(ndimage.gaussian_filter(rest, 1, order) for order in orders), np.ones(rest.shape)])
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        near = tuple(slice(max(s.start - _MOTION_MARGIN_PX, 0), s.stop + _MOTION_MARGIN_PX) for s in box)
        inside, around = labels[near] == number, labels[near] == 0
        weights = np.linalg.lstsq(terms[near][around], response[near][around])[0]
        # The last two terms stand for tissue that responds as a whole, which is no motion.
        from_motion = terms[near][inside][:, :-2] @ weights[:-2]
        moved[number - 1] = from_motion.sum() > _MOST_MOTION_SHARE * response[near][inside].sum()
    # A twitch moves the whole field. A few such regions among many others are chance.
    return moved & (moved.all() or moved.sum() > max(1, _MIN_MOVED_SHARE * len(moved)))


def _projection(field: Field, recipe: Recipe, reference: np.ndarray | None) -> np.ndarray:
    kind = "mean" if recipe.cell_bodies else recipe.projection
    if kind == "svd":
        return _vector_image(field, recipe.singular_vector or _DEFAULT_VECTOR)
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
    column = (number or _DEFAULT_VECTOR) - 1 if reference.shape[1] > 1 else 0
    if column >= reference.shape[1]:
        raise TrialError(f"Vref.csv has no column {number}. Lower the eigenvalue number.")
    has_constant = (np.ptp(reference, axis=0) == 0).any()
    constant = [] if has_constant else [np.ones(len(reference))]
    weights = np.linalg.pinv(np.column_stack([reference, *constant]))[column]
    return weigh_frames(field.movie, weights[:, None])[0]


def _largest_rise(field: Field) -> np.ndarray:
    """How far any three frames lie above the five before them, in noise SDs."""
    movie = field.movie
    n_frames = movie.shape[0]
    overlap = 7  # so that every run of eight frames lies within one chunk
    largest = np.zeros(movie.shape[2:])
    for start in range(0, n_frames - overlap, movie.chunk_frames):
        frames = movie.read(start, min(start + movie.chunk_frames + overlap, n_frames))[:, 0]
        sums = np.cumsum(frames, axis=0, dtype=np.float32)
        first_five = (sums[4:-3] - sums[:-7] + frames[:-7]) / 5
        last_three = (sums[7:] - sums[4:-3]) / 3
        largest = np.maximum(largest, (last_three - first_five).max(axis=0))
    return largest / field.noise
