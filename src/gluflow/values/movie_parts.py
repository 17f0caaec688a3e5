"""Parts of a movie, each a movie of its own that is read as lazily. Indices count from 0."""

from dataclasses import replace

import numpy as np

from gluflow.values.movie import Movie


def one_channel(movie: Movie, channel: int) -> Movie:
    """Every frame of one channel."""
    return replace(
        movie,
        shape=(movie.shape[0], 1, *movie.shape[2:]),
        read=lambda start, stop: movie.read(start, stop)[:, channel : channel + 1],
    )


def cut(movie: Movie, frames: slice) -> Movie:
    """A stretch of consecutive frames."""
    first, last, _ = frames.indices(movie.shape[0])
    return replace(
        movie,
        shape=(max(last - first, 0), *movie.shape[1:]),
        read=lambda start, stop: movie.read(first + start, first + stop),
    )


def select_frames(movie: Movie, frames: np.ndarray) -> Movie:
    """Any frames, in the order given."""

    def read(start: int, stop: int) -> np.ndarray:
        wanted = frames[start:stop]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        pieces = [movie.read(int(run[0]), int(run[-1]) + 1) for run in runs]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    return replace(movie, shape=(len(frames), *movie.shape[1:]), read=read)
