"""A SLAP2 trial's registered movie: GIAnT's fading frames at the alignment rate, on the trial's canvas."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gluflow.errors import TrialError
from gluflow.formats.giant.axes import SLAP2
from gluflow.formats.slap2.frames import fading_windows
from gluflow.formats.slap2.reference import open_reference
from gluflow.formats.slap2.sparse_pages import deflate_page
from gluflow.registration.fresh_resample import Resampler
from gluflow.settings.slap2 import Slap2Settings
from gluflow.stages.slap2.frames import frame_grid, open_former
from gluflow.values.frames import Layout
from gluflow.values.motion import Registration
from gluflow.values.trial import Trial

STACK_SEARCH_PX = 40


class MovieFrame(NamedTuple):
    """One frame, compressed as it is stored."""

    pages: list[bytes]  # one a channel
    variance_factors: bytes
    depth_um: float


@dataclass(frozen=True)
class PlacedStack:
    """A reference stack on the trial's canvas."""

    planes: np.ndarray  # (planes, y, x)
    channels: list[int]  # of the trial, from 0, that it shows
    displacements_um: np.ndarray  # of the tissue, when a plane is in focus


class MovieMaker:
    """Forms, moves and compresses any stretch of the movie. Threads can share it."""

    def __init__(self, trial: Trial, registration: Registration, settings: Slap2Settings) -> None:
        self.former, grid = open_former(trial), frame_grid(trial)
        step_lines = 1 / (settings.align_rate_hz * self.former.recording.plan.line_period_s)
        start, stop = trial.details["lines"]
        lines = np.ceil(start + 1 + step_lines * np.arange(np.ceil((stop - start) / step_lines))) - 1
        self.lines = lines[lines < stop].astype(np.int64)
        self.shifts_px = np.column_stack(
            [np.interp(self.lines, grid.centres(), axis) for axis in registration.shifts_px.T]
        )
        self._decay_lines, self._limits = int(np.ceil(step_lines)), grid.edges(0, grid.n_frames)[[0, -1]]
        self._origin_px, self.shape = registration.origin_px, registration.mean_image.shape[1:]
        mask = self.former.superpixels.mask(trial.details["box"])
        self._hot = Layout(mask).index[tuple(registration.hot_pixels.T)]
        # How far a step in y, and one in x, moves a pixel within a stored page.
        self._strides = np.array([SLAP2.stored(self.shape, image=True)[1], 1])[SLAP2.order(2, image=True)]
        resampler = Resampler.of(mask)
        self._resampler = resampler.sorted_by(resampler.points_px @ self._strides)
        self._places = self._resampler.points_px @ self._strides
        self.stack = _place_stack(trial, registration) if settings.reference_stack else None

    def make(self, span: slice) -> list[MovieFrame]:
        """Return these frames of the movie."""
        windows = fading_windows(self.former.recording, self.lines[span], self._decay_lines)
        first, end = self._limits
        values, freshness = self.former.form(
            windows._replace(starts=np.maximum(windows.starts, first), stops=np.minimum(windows.stops, end))
        )
        freshness[:, self._hot] = 0
        moved, factors = self._resampler.resample(values, freshness, self.shifts_px[span])
        corners_px = self._origin_px - np.floor(self.shifts_px[span]).astype(np.int64)
        return list(map(self._finish, moved, factors, corners_px))

    def _finish(self, channels: np.ndarray, factors: np.ndarray, corner_px: np.ndarray) -> MovieFrame:
        places, n_pixels = self._places + corner_px @ self._strides, self.shape[0] * self.shape[1]
        *pages, packed = (deflate_page(places, image, n_pixels) for image in (*channels, factors))
        if self.stack is None:
            return MovieFrame(pages, packed, np.nan)
        from gluflow.registration.depth import match_plane

        seen = np.isfinite(factors)
        y, x = (self._resampler.points_px[seen] + corner_px).T
        light = channels[self.stack.channels].sum(axis=0)[seen]
        plane = match_plane(self.stack.planes[:, y, x], light, 1 / factors[seen])
        depths_um = self.stack.displacements_um
        return MovieFrame(pages, packed, float(np.interp(plane, np.arange(len(depths_um)), depths_um)))


def _place_stack(trial: Trial, registration: Registration) -> PlacedStack | None:
    from gluflow.registration.canvas import move_image
    from gluflow.registration.depth import place_stack

    reference = open_reference(Path(trial.details["reference"]))
    corner_px = np.array(trial.details["box"][:2]) - registration.origin_px - STACK_SEARCH_PX
    size = np.array(registration.coverage.shape) + 2 * STACK_SEARCH_PX
    (top, left), (bottom, right) = np.maximum(corner_px, 0), corner_px + size
    stack = np.nan_to_num(reference.read(np.s_[top:bottom, left:right]))
    recorded = trial.details["hardware_channels"]
    shared = [channel for channel in reference.channels if channel in recorded]
    try:
        if not shared:
            raise TrialError("the reference stack shows none of its channels")
        stack = stack[:, [reference.channels.index(channel) for channel in shared]].sum(axis=1)
        stack = move_image(stack, np.array([top, left]) - corner_px, tuple(size), float(np.median(stack)))
        channels = [recorded.index(channel) for channel in shared]
        planes = place_stack(stack, registration.mean_image[channels].sum(axis=0), registration.coverage)
    except TrialError as error:
        logging.getLogger(__name__).warning("%s has no motion in depth: %s.", trial.id, error)
        return None
    return PlacedStack(planes, channels, reference.depths_um[len(planes) // 2] - reference.depths_um)
