"""A SLAP2 trial's alignment data and registered movie, which come from one pass over its lines."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from gluflow.formats.atomic import atomic_path
from gluflow.formats.giant.alignment import alignment_fields
from gluflow.formats.giant.axes import SLAP2
from gluflow.formats.giant.hdf5 import Image, column, create_file, put_fields
from gluflow.formats.giant.params import recorded_settings
from gluflow.formats.giant.views import create_array
from gluflow.parallel import ordered_map, spans
from gluflow.stages.job import Job
from gluflow.stages.shared.outcomes import load_registration
from gluflow.stages.shared.registered_files import alignment_file, binned_movie_file
from gluflow.stages.slap2.fields import ONLINE_SHIFTS
from gluflow.stages.slap2.frames import frame_grid
from gluflow.stages.slap2.movie import MovieMaker
from gluflow.values.motion import Failure, Registration

CHUNK_VALUES = 2**21


def run(job: Job) -> None:
    """Write both files; a failed trial gets no movie."""
    registration = load_registration(job.results, job.trial)
    movie = binned_movie_file(job, job.trial)
    fields = alignment_fields(registration)
    with create_file(alignment_file(job, job.trial)) as file:
        if isinstance(registration, Failure):
            movie.unlink(missing_ok=True)
        else:
            maker = MovieMaker(job.trial, registration, job.settings.slap2)
            depths_um = _write_movie(job, maker, movie, file)
            fields |= _motion_fields(job, registration, maker) | _view_fields(job, registration)
            fields |= _depth_fields(job, maker, depths_um) if job.settings.slap2.reference_stack else {}
        record = recorded_settings(job.settings, ("acquisition", "registration", "slap2"))
        put_fields(file, fields | {"gluflow": record}, SLAP2)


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
    """Return how the canvas lies on the DMD. Rows and columns count from 1."""
    top, left, height, width = job.trial.details["box"]
    origin_y, origin_x = registration.origin_px.tolist()
    rows, columns = np.indices(registration.coverage.shape, float) + 1
    return {
        "slap2/trimRows": top + 1.0 + np.arange(height),
        "slap2/trimCols": left + 1.0 + np.arange(width),
        "slap2/cropRow": top + 1 - origin_y,
        "slap2/cropCol": left + 1 - origin_x,
        "slap2/viewR": Image(rows - origin_y),
        "slap2/viewC": Image(columns - origin_x),
    }


def _depth_fields(job: Job, maker: MovieMaker, depths_um: np.ndarray) -> dict[str, Any]:
    at_frames_um = np.interp(frame_grid(job.trial).centres(), maker.lines, depths_um)
    return {"motionDSz": depths_um, "motionZ": at_frames_um}
