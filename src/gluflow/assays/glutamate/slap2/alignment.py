"""A SLAP2 trial's alignment data and registered movie, as GIAnT writes them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tifffile

from gluflow.assays.glutamate.exports.summary import recorded_settings
from gluflow.assays.glutamate.settings import Slap2Settings
from gluflow.assays.glutamate.slap2.fields import ONLINE_SHIFTS
from gluflow.errors import TrialError
from gluflow.frames import Layout
from gluflow.io.files import atomic_path
from gluflow.io.giant.alignment import alignment_fields
from gluflow.io.giant.axes import SLAP2
from gluflow.io.giant.hdf5 import Image, column, create_array, create_file, put_fields
from gluflow.io.slap2.frames import fading_windows
from gluflow.io.slap2.reference import open_reference
from gluflow.io.slap2.sparse_pages import deflate_page
from gluflow.parallel import ordered_map, spans
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.apply import Resampler
from gluflow.registration.motion import Alignment, Registration
from gluflow.registration.superpixels import match_resting_image
from gluflow.steps.outcomes import binned_movie_name, load_alignment, load_registration
from gluflow.steps.slap2_frames import frame_grid, open_former, open_frames

STACK_SEARCH_PX = 40
CHUNK_VALUES = 2**21
MATCH_PERIODS = 2  # of the movie, to either side of a frame, over which GIAnT sums a band scan's photons


# A SLAP2 trial's registered movie: GIAnT's fading frames at the alignment rate, on the trial's canvas.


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
        wants_depth = settings.reference_stack and not trial.details.get("guides")
        self.stack = _place_stack(trial, registration) if wants_depth else None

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


# A SLAP2 trial's alignment data and registered movie, which come from one pass over its lines.


def write_alignment(job: Job) -> None:
    """Write a trial's alignment data and registered movie; a failed trial gets no movie."""
    registration = load_registration(job)
    movie = job.extras / binned_movie_name(job, job.trial)
    fields = alignment_fields(registration)
    with create_file(job.outputs["alignment_data"]) as file:
        if isinstance(registration, Registration):
            maker = MovieMaker(job.trial, registration, job.settings.slap2)
            depths_um = _write_movie(job, maker, movie, file)
            fields |= _motion_fields(job, registration, maker) | _view_fields(job, registration)
            if job.trial.details.get("guides"):
                fields |= _band_fields(job, registration, maker)
            elif job.settings.slap2.reference_stack:
                fields |= _depth_fields(job, maker, depths_um)
        record = recorded_settings(job.settings, ("acquisition", "registration", "slap2"))
        put_fields(file, fields | {"gluflow": record | {"place": job.trial.details.get("place")}}, SLAP2)


def _write_movie(job: Job, maker: MovieMaker, movie: Path, file: h5py.File) -> np.ndarray:
    """Write the movie and `varFacDS`, and return each frame's displacement in depth."""
    n_frames, n_channels = len(maker.lines), job.trial.shape[1]
    page_shape = SLAP2.stored(maker.shape, image=True)
    # The manual's size is rows x cols x frames.
    shape, chunks = (*maker.shape, n_frames), (*maker.shape, 1)
    create_array(file, "slap2/varFacDS", SLAP2, shape, "<f4", chunks=chunks, compression=1, fillvalue=np.nan)
    factors = file["slap2/varFacDS"].id
    depths_um: list[float] = []

    def pages() -> Iterator[bytes]:
        parts = spans(n_frames, max(1, CHUNK_VALUES // (n_channels * job.trial.details["n_pixels"])))
        for frames in ordered_map(maker.make, parts, job.threads):
            for frame in frames:
                factors.write_direct_chunk(SLAP2.stored((0, 0, len(depths_um))), frame.variance_factors)
                depths_um.append(frame.depth_um)
                yield from frame.pages

    with atomic_path(movie) as partial, tifffile.TiffWriter(partial, bigtiff=True, byteorder="<") as tiff:
        layout: dict[str, Any] = {
            "rowsperstrip": page_shape[0],
            "photometric": "minisblack",
            "metadata": None,
        }
        tiff.write(
            pages(), shape=(n_frames * n_channels, *page_shape), dtype="f4", compression="zlib", **layout
        )
    return np.array(depths_um)


def _motion_fields(job: Job, registration: Registration, maker: MovieMaker) -> dict[str, Any]:
    recording, centres = maker.former.recording, frame_grid(job.trial).centres()
    starts = np.arange(0, len(centres), registration.bin_frames)
    bin_lines = np.add.reduceat(centres, starts) / np.diff(starts, append=len(centres))
    online_z, online_y, online_x = recording.read_online_shifts(maker.lines).T
    return {
        "alignHz": job.settings.slap2.align_rate_hz,
        "frametime": 1 / job.settings.slap2.align_rate_hz,
        "DSframes": maker.lines + 1.0,
        "motionDSr": maker.shifts_px[:, 0],
        "motionDSc": maker.shifts_px[:, 1],
        "recNegErr": np.interp(maker.lines, bin_lines, registration.rec_neg_err),
        "slap2/onlineMotionXshift": column(online_x),
        "slap2/onlineMotionYshift": column(online_y),
        "slap2/onlineMotionZshift": column(online_z),
        "slap2/Z_depths": job.trial.details["depth"],
        ONLINE_SHIFTS: recording.read_online_shifts(centres),
    }


def _view_fields(job: Job, registration: Registration) -> dict[str, Any]:
    """Return how the canvas lies on the DMD. Rows and columns count from 1.

    The view is that of the trial's own movie. The crop is that of the sources' common canvas.
    """
    alignment = load_alignment(job)
    common_y, common_x = (alignment if isinstance(alignment, Alignment) else registration).origin_px.tolist()
    top, left, height, width = job.trial.details["box"]
    origin_y, origin_x = registration.origin_px.tolist()
    rows, columns = np.indices(registration.coverage.shape, float) + 1
    return {
        "slap2/trimRows": top + 1.0 + np.arange(height),
        "slap2/trimCols": left + 1.0 + np.arange(width),
        "slap2/cropRow": top + 1 - common_y,
        "slap2/cropCol": left + 1 - common_x,
        "slap2/viewR": Image(rows - origin_y),
        "slap2/viewC": Image(columns - origin_x),
    }


def _band_fields(job: Job, registration: Registration, maker: MovieMaker) -> dict[str, Any]:
    centres, band = frame_grid(job.trial).centres(), registration.band
    reach_lines = MATCH_PERIODS / (
        job.settings.slap2.align_rate_hz * maker.former.recording.plan.line_period_s
    )
    nearest = np.searchsorted(centres, maker.lines).clip(0, len(centres) - 1)
    starts = np.minimum(np.searchsorted(centres, maker.lines - reach_lines), nearest)
    stops = np.maximum(np.searchsorted(centres, maker.lines + reach_lines), nearest + 1)
    frames = open_frames(job.trial, job.settings)
    brightness, log_likelihood = match_resting_image(frames, registration, np.column_stack([starts, stops]))
    fields = {
        "brightnessDS": brightness,
        "logLikelihoodDS": column(log_likelihood),
        "gluflow/uncorrected": band.uncorrected or None,
        "gluflow/sway_px": band.sway_px,
    }
    if not band.planes.size:
        return fields
    depths_um = band.planes * band.step_um
    return fields | {"motionDSz": np.interp(maker.lines, centres, depths_um), "motionZ": depths_um}


def _depth_fields(job: Job, maker: MovieMaker, depths_um: np.ndarray) -> dict[str, Any]:
    at_frames_um = np.interp(frame_grid(job.trial).centres(), maker.lines, depths_um)
    return {"motionDSz": depths_um, "motionZ": at_frames_um}
