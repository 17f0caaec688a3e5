"""Turn two-photon glutamate movies into synapses and their activity."""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray

    from gluflow.api.results import Results

__version__ = "0.1.0"
__all__ = ["__version__", "open_movie", "open_results"]


def open_results(location: str | os.PathLike[str]) -> "Results":
    """Open the results of a glutamate run, made by gluflow or by GIAnT.

    Parameters
    ----------
    location
        The results folder, or its `experiment_summary.h5`. The folder may have been moved or copied.

    Returns
    -------
    Results
        Open until its `close` or the end of a `with` block. `results.path()` holds the sources and traces.

    Raises
    ------
    GluflowError
        There are no finished results at `location`, or a newer gluflow wrote them.

    Notes
    -----
    Array indices count from 0, so source 1 of the report and the tables is row 0. Channels and imaging
    paths count from 1 where they are named by number. Images are (y, x), with y the scan line.

    Examples
    --------
    >>> with gluflow.open_results("results") as results:
    ...     path = results.path()
    ...     dff = path.dff()  # (n_sources, n_frames)
    ...     time_s = path.experiment_times_s  # (n_frames,)
    """
    from gluflow.api.results import Results  # every job imports this package; few need HDF5

    return Results(location)


def open_movie(file: str | os.PathLike[str], **acquisition: Any) -> "xarray.DataArray":
    """Open a movie in any format that gluflow reads, without reading its frames yet.

    Parameters
    ----------
    file
        The movie, or a folder of its frames.
    **acquisition
        What the file does not say, by the names of the `acquisition` settings: `frame_rate_hz`, `channels`,
        `pixel_size_um`, `plane` and so on.

    Returns
    -------
    xarray.DataArray
        A dask array of (time, channel, y, x) in the file's own pixel type, so a movie may be larger than the
        memory. `time` is in seconds, and has no coordinate if the frame rate is unknown. Channels are
        labelled from 1.

    Raises
    ------
    GluflowError
        The file cannot be read, or the settings do not fit it.

    Examples
    --------
    >>> movie = gluflow.open_movie("raw/trial_001.tif", frame_rate_hz=100)
    >>> mean_image = movie.sel(channel=1).mean("time").compute()
    """
    from gluflow.api.movies import open_labelled

    return open_labelled(file, acquisition)
