"""From a movie to a label image of its synapses or cell bodies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from gluflow.assays.synapse_plate.low_rank import LowRank, decompose, weigh_frames
from gluflow.errors import TrialError
from gluflow.rois.means import Projections, project
from gluflow.rois.segment import filter_by_area, label_regions
from gluflow.settings.synapse_plate import Recipe
from gluflow.values.movie import Movie

_CROSS = ndimage.generate_binary_structure(2, 1)
_HOT = 5  # times its neighbours; the peak of the smallest real spot reaches about 3
_NOISE_PAIRS = 48
_SHARPEN = 40
# Both in a pixel's noise SDs, of which smoothing leaves 0.42.
_LEAST_SD = 0.65
_LEAST_PEAK = 2.5


@dataclass
class Field:
    """The selected frames of one channel, and what analyses of them share."""

    movie: Movie

    @cached_property
    def projections(self) -> Projections:
        """Mean, SD and extremes."""
        return project(self.movie)

    @cached_property
    def low_rank(self) -> LowRank:
        """The singular vectors."""
        return decompose(self.movie)

    @cached_property
    def faulty(self) -> np.ndarray:
        """Pixels that are ever missing, or far brighter than optics could make one pixel alone."""
        missing = self.projections.count < self.movie.shape[0]
        if missing.all():
            raise TrialError("Every pixel is missing (NaN) in some frame. Select the complete frames.")
        floor = np.percentile(self.projections.mean[~missing], 1)
        peak = np.where(missing, 0, self.projections.maximum - floor)
        usual = np.maximum(ndimage.rank_filter(peak, -4, 3, mode="mirror"), np.median(peak))
        return missing | ((peak > _HOT * usual) & (usual > 0))

    @cached_property
    def noise(self) -> np.ndarray:
        """Each pixel's noise SD, from the differences of some neighbouring frames."""
        starts = np.unique(np.linspace(0, self.movie.shape[0] - 2, _NOISE_PAIRS).astype(int))
        pairs = (self.movie.read(start, start + 2)[:, 0].astype(np.float32) for start in starts.tolist())
        steps = sum(np.abs(pair[1] - pair[0]) for pair in pairs) / len(starts)
        noise = ndimage.uniform_filter(self.repaired(np.asarray(steps)), 3) * np.sqrt(np.pi) / 2
        return np.maximum(noise, np.median(noise) / 2 or noise.max() / 2 or 1)

    def repaired(self, image: np.ndarray) -> np.ndarray:
        """An image with the median of their neighbourhood in place of faulty pixels."""
        image = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, mode="reflect"), (3, 3))
        image[self.faulty] = np.median(around[self.faulty].reshape(-1, 9), axis=1)
        return image


def find_synapses(field: Field, recipe: Recipe, reference: np.ndarray | None = None) -> np.ndarray:
    """Return the label image. `reference` holds the (frames, k) time courses of the projection `dict`."""
    image = field.repaired(_mask_image(field, recipe, reference))
    automatic = recipe.projection == "svd" and not recipe.singular_vector and not recipe.cell_bodies
    if automatic:
        # Lone peaks are cut down first, or smoothing would spread them enough to survive the opening.
        highest = 3 + 2 * ndimage.median_filter(image, 3, mode="mirror").clip(0)
        image = ndimage.gaussian_filter(np.minimum(image, highest), 0.7)
    sharp = image + _SHARPEN * (image - ndimage.gaussian_filter(image, 16, mode="nearest", truncate=2))
    above = sharp > _threshold(sharp, recipe, automatic)
    footprint = np.hypot(*np.ogrid[-6:7, -6:7]) <= 6 if recipe.cell_bodies else _CROSS
    mask = ndimage.binary_dilation(ndimage.binary_erosion(above, footprint, border_value=1), footprint)
    if automatic:
        mask = ndimage.binary_propagation(mask & (image > _LEAST_PEAK), mask=mask)
    return _split(mask, field) if automatic and mask.any() else label_regions(mask, by="column")


def doubt_vector(field: Field, recipe: Recipe) -> list[str]:
    """Warn if the chosen singular vector is not the response."""
    if recipe.projection != "svd" or recipe.cell_bodies or recipe.singular_vector < 2:
        return []
    likeness = field.low_rank.response @ field.low_rank.courses[:, recipe.singular_vector - 1]
    message = (
        f"Singular vector {recipe.singular_vector} follows bleaching, a hot pixel or noise rather than a "
        "response. Set `singular_vector` (Eigenvalue Number) to 0 to have the response found."
    )
    return [message] if likeness < 0.5 else []


def _threshold(sharp: np.ndarray, recipe: Recipe, automatic: bool) -> float:
    if recipe.spatial_threshold is not None:
        return recipe.spatial_threshold
    n_sd = recipe.spatial_threshold_sd
    n_sd = (1 if recipe.cell_bodies else 2) if n_sd is None else n_sd
    threshold = sharp.mean() + n_sd * sharp.std()
    # Measured again between the synapses, so that a crowded field does not raise its own threshold.
    for _ in range(2 * automatic):
        rest = sharp[sharp <= threshold]
        threshold = rest.mean() + n_sd * max(rest.std(), (1 + _SHARPEN) * _LEAST_SD)
    return threshold


def _mask_image(field: Field, recipe: Recipe, reference: np.ndarray | None) -> np.ndarray:
    kind, number = "mean" if recipe.cell_bodies else recipe.projection, recipe.singular_vector
    if kind == "svd" and number:
        if number > len(field.low_rank.values):
            raise TrialError(f"The selected frames have no singular vector {number}. Choose a lower one.")
        return field.low_rank.images[number - 1]
    if kind == "svd":
        return field.low_rank.response_image / field.noise
    if kind == "dict" and reference is not None:
        column = max(number, 1) - 1 if reference.shape[1] > 1 else 0
        if column >= reference.shape[1]:
            raise TrialError(f"Vref.csv has no column {number}. Lower the eigenvalue number.")
        constant = [] if (np.ptp(reference, axis=0) == 0).any() else [np.ones(len(reference))]
        return weigh_frames(field.movie, np.linalg.pinv(np.column_stack([reference, *constant]))[[column]].T)[
            0
        ]
    if kind == "change":
        mean = field.projections.mean.astype(np.float32)
        changes = (np.abs(frames[:, 0] - mean).sum(axis=0) for _, frames in field.movie.chunks())
        return np.asarray(sum(changes)) / field.movie.shape[0]
    if kind == "minis":
        return _largest_rise(field)
    return getattr(field.projections, {"std": "sd", "max": "maximum"}.get(kind, kind))


def _largest_rise(field: Field) -> np.ndarray:
    """How far any three frames lie above the five before them, in noise SDs."""
    largest, n_frames = np.zeros(field.movie.shape[2:]), field.movie.shape[0]
    for start in range(0, n_frames - 7, field.movie.chunk_frames):
        frames = field.movie.read(start, min(start + field.movie.chunk_frames + 7, n_frames))[:, 0]
        sums = np.cumsum(frames, axis=0, dtype=np.float32)
        rises = (sums[7:] - sums[4:-3]) / 3 - (sums[4:-3] - sums[:-7] + frames[:-7]) / 5
        largest = np.maximum(largest, rises.max(axis=0))
    return largest / field.noise


def _split(mask: np.ndarray, field: Field) -> np.ndarray:
    """Part synapses that touch, and trim each to a third of its own peak."""
    from skimage.morphology import h_maxima
    from skimage.segmentation import watershed

    response = field.repaired(field.low_rank.response_image) / np.median(field.noise[mask])
    image = ndimage.gaussian_filter(response, 0.7)
    spots = np.where(mask, (image - 0.7 * ndimage.gaussian_filter(image, 2)).clip(0), -2)
    # The dip between two peaks must be a tenth of their height, and one noise SD more.
    seeds = label_regions(h_maxima(np.log(spots + 10), 0.1) * mask > 0, by="column")
    labels = watershed(-spots, seeds, mask=mask)
    peaks = np.zeros(labels.max() + 1)
    np.maximum.at(peaks, labels[mask], image[mask])
    return filter_by_area(np.where(image >= peaks[labels] / 3, labels, 0), min_px=3)
