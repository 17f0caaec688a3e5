"""What a few frames show that the header does not: pages that take turns, or a line scan."""

import numpy as np

from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies.arrange import Arrangement
from gluflow.movie import Movie

MAX_FRAMES = 48
MIN_FRAMES = 12
MAX_SAMPLES = 2**22  # read to judge one movie, unless `MIN_FRAMES` need more
MIN_CYCLES = 4  # of a period, to believe it

_BLOCKS = 16  # a side, at most, into which a frame is averaged to lose its shot noise
_MIN_BLOCK_PX = 4
_MAX_CHANNELS = 4  # a longer period that changes only the brightness is a paced or stimulated cell
# Empirical, and guarded by the tests. Neighbouring frames must differ more than those a period apart by:
_MIN_EXCESS_OVER_NOISE = 1.0
_MIN_EXCESS_OVER_CONTRAST = 0.15
_MIN_BRIGHTNESS_STEP = 0.2  # of the mean. A detector's ripple reaches 0.1 in real files
_LINE_SCAN_SHARE = 0.98  # of the mean image's variance that one repeated line explains


def warn_of_appearance(movie: Movie, arranged: Arrangement, acquisition: AcquisitionSettings) -> list[str]:
    """Return warnings for frames that do not look like one plane's movie."""
    n_frames = min(movie.shape[0], np.clip(MAX_SAMPLES // np.prod(movie.shape[1:]), MIN_FRAMES, MAX_FRAMES))
    if n_frames < 2 * MIN_CYCLES or min(movie.shape[2:]) < 2 * _MIN_BLOCK_PX:
        return []
    start = (movie.shape[0] - n_frames) // 2  # the shutter may be closed at either end
    blocks = _average_blocks(movie.read(start, start + n_frames))
    if _repeats_one_line(blocks):
        return ["Every line of its frames looks the same, as in a line scan. If it is one, leave it out."]
    period = find_period(blocks) if acquisition.planes != 1 else None
    return [_explain_period(period, arranged)] if period else []


def _average_blocks(frames: np.ndarray) -> np.ndarray:
    """Shrink (time, channel, y, x) frames. Lines are summed first, which is the quick way through memory."""
    n_frames, n_channels, height, width = frames.shape
    block_y, block_x = (max(_MIN_BLOCK_PX, size // _BLOCKS) for size in (height, width))
    n_y, n_x = height // block_y, width // block_x
    lines = frames[:, :, : n_y * block_y].reshape(n_frames, n_channels, n_y, block_y, width)
    with np.errstate(all="ignore"):
        bands = lines.sum(axis=3, dtype=np.float32)[..., : n_x * block_x]
        blocks = bands.reshape(n_frames, n_channels, n_y, n_x, block_x).sum(axis=4, dtype=float)
    return np.where(np.isfinite(blocks).all(axis=0), blocks, 0)


def find_period(blocks: np.ndarray) -> int | None:
    """The number of different images that take turns in (time, channel, y, x) frames; None if they do not.

    In a movie, a frame is most like its neighbours. Among interleaved pages, it is most like the page one
    period on.
    """
    # Mains hum brightens whole lines, and may repeat within a few frames too.
    patterns = (blocks - blocks.mean(axis=3, keepdims=True)).reshape(len(blocks), -1)
    brightness = blocks.mean(axis=(1, 2, 3))[:, None]
    contrast = patterns.var(axis=1).mean()
    level = max(brightness.mean() ** 2, contrast)  # an offset may have brought the mean to zero
    norms = patterns.std(axis=1, keepdims=True)
    max_period = len(blocks) // MIN_CYCLES
    short_periods = range(2, min(_MAX_CHANNELS, max_period) + 1)
    for images, periods, min_excess in (
        (patterns, short_periods, _MIN_EXCESS_OVER_CONTRAST * contrast),
        (brightness, short_periods, _MIN_BRIGHTNESS_STEP**2 * level),
        (patterns / np.where(norms > 0, norms, 1), range(2, max_period + 1), _MIN_EXCESS_OVER_CONTRAST),
    ):
        distances = _distances(images, max_period)
        for period in periods:
            noise = distances[period - 1]
            excess = distances[: period - 1].min() - noise
            if excess > max(_MIN_EXCESS_OVER_NOISE * noise, min_excess):
                return period
    return None


def _distances(images: np.ndarray, max_lag: int) -> np.ndarray:
    """The mean squared difference of images that lie 1, 2, … frames apart."""
    centred = images - images.mean(axis=0)
    products = centred @ centred.T / images.shape[1]
    squares = np.diag(products)
    distances = squares[:, None] + squares - 2 * products
    return np.array([np.diag(distances, lag).mean() for lag in range(1, max_lag + 1)])


def _repeats_one_line(blocks: np.ndarray) -> bool:
    n_y, n_x = blocks.shape[2:]
    image = blocks.mean(axis=(0, 1))[:, n_x // 4 : n_x - n_x // 4]  # blanked edges look alike in any movie
    image = image - image.mean(axis=1, keepdims=True)
    is_large = min(n_y, image.shape[1]) >= 4
    return bool(is_large and image.mean(axis=0).var() > _LINE_SCAN_SHARE * image.var())


def _explain_period(period: int, arranged: Arrangement) -> str:
    remedies = []
    may_be_channels = not arranged.stack.cycle.channels and arranged.size("C") == arranged.cycled_planes == 1
    if may_be_channels and period <= _MAX_CHANNELS:
        remedies.append(f"If they are channels, set acquisition.channels to {period * arranged.channels}.")
    if arranged.size("Z") == 1:
        planes = period * arranged.planes
        remedies.append(
            f"If they are planes, set acquisition.planes to {planes} and choose acquisition.plane."
        )
    if arranged.planes == 1:
        remedies.append("If they are neither, set acquisition.planes to 1.")
    return " ".join([f"Its frames look like {period} different images that take turns.", *remedies])
