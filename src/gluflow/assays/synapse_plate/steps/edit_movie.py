"""The work of `gluflow movie`: joining movies and cutting out periodic windows."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gluflow.assays.synapse_plate.windows import periodic_windows
from gluflow.errors import GluflowError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import open_movie
from gluflow.io.movies.write import save_movie
from gluflow.movie import Movie, select_frames
from gluflow.steps.movie_trials import movie_trial, require_alike


def join_movies(files: Sequence[Path], acquisition: AcquisitionSettings) -> Movie:
    """The movies one after another, in a pixel type that holds the values of all."""
    movies = [open_movie(file, acquisition) for file in files]
    require_alike([movie_trial(file.name, [file], acquisition) for file in files])
    starts = np.cumsum([0, *(movie.shape[0] for movie in movies)]).tolist()

    def read(start: int, stop: int) -> np.ndarray:
        spans = zip(movies, starts, starts[1:], strict=False)
        return np.concatenate(
            [m.read(max(start, a) - a, min(stop, b) - a) for m, a, b in spans if start < b and a < stop]
        )

    dtype = np.result_type(*(movie.dtype for movie in movies))
    return Movie((starts[-1], *movies[0].shape[1:]), dtype, read, movies[0].frame_rate_hz)


def choose_frames(
    n_frames: int, offset: int, on: int | None, period: float | None, repeats: int | None
) -> np.ndarray:
    """The frames to keep, from 0. Without a period there is one window, which without `on` is the rest."""
    if on is None and period is not None:
        raise GluflowError("--period needs --on, the frames to keep of each period.")
    on = on or max(n_frames - offset, 1)
    if period is not None and not on <= period < math.inf:
        raise GluflowError(
            f"--period {period:g} cannot hold --on {on}. A period counts the frames on and off."
        )
    if period is None and (repeats or 1) > 1:
        raise GluflowError("--repeats needs --period.")
    period = min(period or math.inf, n_frames)
    fitting = max(0, math.ceil((n_frames - offset - on + 1 - 1e-6) / period))
    if fitting < (repeats or 1):
        raise GluflowError(
            f"Only {fitting} whole windows fit into the {n_frames} frames. Lower --repeats, --offset or --on."
        )
    return periodic_windows(offset, period, on, repeats or fitting).ravel()


def write_frames(path: Path, movie: Movie, frames: np.ndarray) -> None:
    """Write the frames as a new movie."""
    if path.exists():
        raise GluflowError(f"{path} exists already. Name a new file with --out.")
    save_movie(path, select_frames(movie, frames))
