"""Movies as labelled arrays that are read on demand."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gluflow.config.parsing import validate
from gluflow.io.movies import open_movie
from gluflow.movie import Movie


def open_labelled(file: str | os.PathLike[str], acquisition: dict[str, Any]) -> xr.DataArray:
    """Open a movie file with these `acquisition` settings."""
    settings = validate({"acquisition": acquisition}).acquisition
    movie = open_movie(Path(file).expanduser().absolute(), settings)
    times_s = None
    if movie.frame_times_s and not settings.frame_rate_hz:
        times_s = movie.frame_times_s()
    return labelled(movie, times_s, Path(file).name)


def labelled(movie: Movie, times_s: np.ndarray | None, name: str) -> xr.DataArray:
    """Name a movie's axes. Without `times_s` its frames are spaced by its rate, if that is known."""
    n_frames, n_channels, height, width = movie.shape
    coords: dict[str, Any] = {"channel": np.arange(1, n_channels + 1)}
    coords |= pixel_coords(height, width, movie.pixel_size_um)
    if times_s is None and movie.frame_rate_hz:
        times_s = np.arange(n_frames) / movie.frame_rate_hz
    if times_s is not None:
        coords["time"] = ("time", times_s, {"units": "s"})
    known = {"frame_rate_hz": movie.frame_rate_hz, "pixel_size_um": movie.pixel_size_um}
    attributes = {key: value for key, value in known.items() if value}
    return xr.DataArray(movie.data, coords, ("time", "channel", "y", "x"), name, attributes)


def pixel_coords(height: int, width: int, size_um: float | None) -> dict[str, Any]:
    """Return the coordinates of an image's axes: pixels from 0, and µm if the pixel size is known."""
    coords: dict[str, Any] = {"y": np.arange(height), "x": np.arange(width)}
    if size_um:
        coords |= {f"{axis}_um": (axis, size_um * coords[axis], {"units": "µm"}) for axis in "yx"}
    return coords
