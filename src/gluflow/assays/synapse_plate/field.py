"""A well's frames, and what several analyses of them share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from gluflow.assays.synapse_plate.low_rank import LowRank, decompose, without_drift
from gluflow.errors import TrialError
from gluflow.rois.means import Projections, project
from gluflow.values.movie import Movie

_HOT = 5  # times its neighbours; the peak of the smallest real spot reaches about 3
_NOISE_PAIRS = 48


@dataclass
class Field:
    """The selected frames of one channel."""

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
        """Pixels that are ever missing, that never change, or that flash as optics could not make them."""
        missing = self.projections.n_frames < self.movie.shape[0]
        if missing.all():
            raise TrialError("Every pixel is missing (NaN) in some frame. Select the complete frames.")
        # A dead column or a padded border would pass for the black level.
        stuck = self.projections.minimum == self.projections.maximum
        unlit = missing | stuck if (missing | stuck).mean() < 0.5 else missing
        floor = np.percentile(self.projections.mean[~unlit], 1)
        peak = np.where(unlit, 0, self.projections.maximum - floor)
        usual = np.maximum(ndimage.rank_filter(peak, -4, 3, mode="mirror"), np.median(peak))
        return unlit | ((peak > _HOT * usual) & (usual > 0))

    @cached_property
    def noise(self) -> np.ndarray:
        """Each pixel's noise SD, from the differences of some neighbouring frames."""
        starts = np.unique(np.linspace(0, self.movie.shape[0] - 2, _NOISE_PAIRS).astype(int))
        pairs = (self.movie.read(start, start + 2)[:, 0].astype(np.float32) for start in starts.tolist())
        steps = sum(np.abs(pair[1] - pair[0]) for pair in pairs) / len(starts)
        noise = ndimage.uniform_filter(self.repaired(np.asarray(steps)), 3) * np.sqrt(np.pi) / 2
        return np.maximum(noise, np.median(noise) / 2 or noise.max() / 2 or 1)

    @cached_property
    def unrest(self) -> np.ndarray:
        """Each pixel's SD once drift is removed, which unlike `noise` includes its activity."""
        images, values, courses = self.low_rank[:3]
        slow = courses - without_drift(courses) - courses.mean(axis=0)
        drift = np.tensordot(np.linalg.qr(slow * values, mode="r"), images, 1)
        variance = self.projections.sd**2 - np.sum(drift**2, axis=0) / (len(courses) - 1)
        return self.repaired(np.sqrt(variance.clip(0)))

    def repaired(self, image: np.ndarray) -> np.ndarray:
        """An image with the median of their neighbourhood in place of faulty pixels."""
        image = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, mode="reflect"), (3, 3))
        image[self.faulty] = np.median(around[self.faulty].reshape(-1, 9), axis=1)
        return image
