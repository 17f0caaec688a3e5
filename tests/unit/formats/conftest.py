from itertools import pairwise

import numpy as np
import pytest

from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import open_movie


@pytest.fixture(scope="session")
def noise():
    """Seeded pixels that fill their type's range."""

    def make(*shape, dtype="int16"):
        rng = np.random.default_rng(len(shape))
        if np.dtype(dtype).kind == "f":
            return rng.normal(0, 1e4, shape).astype(dtype)
        return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)

    return make


@pytest.fixture(scope="session")
def read_all():
    """A whole movie, read in uneven pieces."""

    def read(source, **settings):
        movie = open_movie(source, AcquisitionSettings(**settings))
        cuts = [0, *(cut for cut in (1, 4) if cut < movie.shape[0]), movie.shape[0]]
        frames = np.concatenate([movie.read(start, stop) for start, stop in pairwise(cuts)])
        assert (frames.shape, frames.dtype) == (movie.shape, movie.dtype)
        return frames

    return read
