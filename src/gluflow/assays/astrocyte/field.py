"""One movie, with its background and its thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gluflow.assays.astrocyte import detection
from gluflow.assays.astrocyte.detection import Threshold, choose_threshold
from gluflow.assays.astrocyte.imagej import smooth
from gluflow.errors import TrialError
from gluflow.rois.masks import union
from gluflow.rois.means import mean_traces, project
from gluflow.settings.astrocyte import AstrocyteSettings
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels, Roi


@dataclass
class Field:
    """A movie made ready for thresholds, and what has been decided about it so far.

    `stack` is what thresholds apply to: the movie without its background if the user gave one, as in
    GECIquant, and otherwise the raw movie, so that a threshold tried in ImageJ holds here too.
    """

    name: str
    raw: Movie
    drawn: Sequence[Roi]
    settings: AstrocyteSettings
    pixel_size_um: float
    thresholds: dict[str, Threshold] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.shape = self.raw.shape[2:]
        images = project(self.raw)
        if not images.n_frames.any():
            raise TrialError("none of its frames holds a number")
        self.seen = images.n_frames == images.n_frames.max()
        self.mean_image = np.where(self.seen, images.mean, np.nan)
        self.background_mask, self.subtracted = self._find_background()
        self.stack = detection.subtract(self.raw, self.background) if self.subtracted else self.raw
        maximum = project(self.stack).maximum if self.subtracted else images.maximum
        self.maximum = np.where(self.seen, maximum, np.nan)
        self.image = smooth(self.maximum, self.stack.dtype)

    def _find_background(self) -> tuple[np.ndarray, bool]:
        if self.settings.background != "auto":
            return np.zeros(self.shape, bool), self.settings.background != 0
        if (mask := self.drawn_mask("background") & self.seen).any():
            return mask, True
        if self.drawn_mask("background").any():
            self.findings.append(
                "The drawn background leaves the field of view, so the darkest region is used."
            )
        allowed = ~self.drawn_mask("exclusion")
        return detection.darkest_region(np.where(allowed, self.mean_image, np.nan)), False

    @cached_property
    def background(self) -> np.ndarray:
        """One value a frame."""
        if self.settings.background != "auto":
            return np.full(self.raw.shape[0], self.settings.background, float)
        return mean_traces(self.raw, [Pixels.from_mask(self.background_mask)])[:, 0]

    def drawn_mask(self, role: str) -> np.ndarray:
        """The pixels of all drawings in a role."""
        return union((roi for roi in self.drawn if roi.role == role), self.shape)

    def threshold(
        self,
        purpose: str,
        given: float | None,
        maximum: np.ndarray | None = None,
        dtype: np.dtype | None = None,
    ) -> float:
        """Choose a threshold on a maximum projection, by default the whole movie's, and record it."""
        image = self.maximum if maximum is None else np.where(self.seen, maximum, np.nan)
        self.thresholds[purpose] = choose_threshold(
            image, self.stack.dtype if dtype is None else dtype, given
        )
        return self.thresholds[purpose].used
