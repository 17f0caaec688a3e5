"""Turn two-photon glutamate movies into synapses and their activity."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gluflow.io.giant.results import Results

__version__ = "0.1.0"
__all__ = ["__version__", "open_results"]


def open_results(location: str | os.PathLike[str]) -> "Results":
    """Open the results of gluflow or GIAnT: their folder, or an `experiment_summary.h5`.

    Examples
    --------
    >>> with gluflow.open_results("results") as results:
    ...     dff = results.path().dff()  # (sources, frames)
    """
    from gluflow.io.giant.results import Results  # every job imports this package; few need HDF5

    return Results(location)
