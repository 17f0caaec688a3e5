"""Turn two-photon glutamate movies into synapses and their activity."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gluflow.io.giant.results import Results

__version__ = "0.1.0"
__all__ = ["__version__", "open_results"]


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
    from gluflow.io.giant.results import Results  # every job imports this package; few need HDF5

    return Results(location)
