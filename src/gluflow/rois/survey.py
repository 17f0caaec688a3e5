"""The faults of a recording that spoil the mean of any region: motion, saturation and a wrong zero.

They are measured by the code of `registration`, on a sample of the frames, so a still movie costs little.
Constants marked "empirical" are checked by tests/cells/test_imperfect.py.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from gluflow.errors import TrialError, plain
from gluflow.frames import Block, Frames
from gluflow.movie import Movie, select_frames
from gluflow.registration.artefacts import saturated_share
from gluflow.registration.canvas import slide_image
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.template import fill_unseen
from gluflow.registration.trial import Tracked, track_trial
from gluflow.rois.roi import Pixels
from gluflow.rois.segment import filter_by_area, label_regions

SAMPLE_FRAMES = 24
TRACKED_SIDE_PX = 256  # motion is measured in a window of this size, so its cost is the same in any field
MIN_TRACKED_FRAMES = 6

# Empirical.
MOST_MOTION_PX = 1.0  # less changes the mean of a cell by under 5%
LARGE_MOTION_PX = 2.0  # more seldom comes without a change of focus, which no correction mends
MOST_CLIPPED_SHARE = 0.02  # of a region's pixels
MOST_OFFSET_ERROR_SHARE = 0.1  # of a region's own light
MOST_UNEVEN_SHARE = 0.2  # likewise

_RIGID = RegistrationSettings(nonrigid=False, remove_pickup=False, bidirectional_px=0, exclude_flashes=False)


@dataclass(frozen=True)
class Survey:
    """What a movie shows of the microscope and the preparation.

    Attributes
    ----------
    clipped : (y, x) bool ndarray
        The pixels that reach the detector's ceiling in some frame.
    offset, offset_doubt : float
        The detector's zero in counts, from how noise grows with light, and how far off that may be.
    motion_px : float
        The range of the tissue's motion; 0 where none was found.
    shifts_px : (n_frames, 2) ndarray
        The tissue's displacement in each frame. Empty unless it is to be corrected.
    """

    clipped: np.ndarray
    ceiling: float = np.nan
    offset: float = np.nan
    offset_doubt: float = np.inf
    motion_px: float = 0.0
    shifts_px: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))


def survey_movie(movie: Movie, *, correct: bool, most_motion_px: float = MOST_MOTION_PX) -> Survey:
    """Measure a movie's saturation, detector offset and motion.

    Parameters
    ----------
    movie : Movie
        Of one channel.
    correct : bool
        If the tissue moves, find the shift of every frame, for `steadied`.
    most_motion_px : float
        A smaller range of motion counts as none.

    Returns
    -------
    Survey

    Notes
    -----
    Only shifts of the whole field are found, and only where the tissue shows some structure at rest.
    """
    spread = np.unique(np.linspace(0, movie.shape[0] - 1, SAMPLE_FRAMES).astype(int))
    mean = _sampled_mean(movie, spread)
    window = _richest_window(mean)
    maximum, displaced = _scan(movie, mean, window)
    found = Survey(*_ceiling(maximum, movie))
    chosen = np.union1d(spread, displaced)
    sample = select_frames(movie, chosen)
    if not (tracked := _track(sample, window)):
        return found
    detector = tracked.reference.detector
    found = replace(found, offset=float(detector.offset[0]), offset_doubt=float(detector.offset_doubt[0]))
    motion_px = float(np.hypot(*np.ptp(tracked.shifts_px, axis=0)))
    if motion_px <= most_motion_px or not _sharpens_rest(sample, tracked):
        return found
    found = replace(found, motion_px=motion_px)
    if correct and (whole := _track(movie, window)):
        return replace(found, shifts_px=whole.shifts_px - np.median(whole.shifts_px, axis=0))
    return found


def steadied(movie: Movie, shifts_px: np.ndarray) -> Movie:
    """Move each frame back by its shift, if any. What leaves the field is NaN in all frames."""
    if not len(shifts_px):
        return movie
    blank = np.zeros(movie.shape[2:], np.float32)
    margin = sum(
        slide_image(blank, -end_px, blank.shape) for end_px in np.quantile(shifts_px, [0, 1], axis=0)
    )

    def read(start: int, stop: int) -> np.ndarray:
        frames = movie.read(start, stop)[:, 0].astype(np.float32)
        pairs = zip(frames, shifts_px[start:stop], strict=True)
        moved = [slide_image(frame, -shift_px, frame.shape) + margin for frame, shift_px in pairs]
        return np.stack(moved)[:, None]

    return replace(movie, dtype=np.dtype(np.float32), read=read)


def _sampled_mean(movie: Movie, frames: np.ndarray) -> np.ndarray:
    total = np.zeros(movie.shape[2:], np.float32)
    for _, chunk in select_frames(movie, frames).chunks():
        total += np.nan_to_num(chunk[:, 0], posinf=0, neginf=0).sum(axis=0, dtype=np.float32)
    return total / len(frames)


def _slopes(image: np.ndarray) -> np.ndarray:
    """The smoothed gradient along y and x."""
    return np.array([ndimage.gaussian_filter(image, 1, order) for order in ((1, 0), (0, 1))])


def _richest_window(mean: np.ndarray) -> tuple[slice, ...]:
    """The part of the field with the most edges."""
    edges = ndimage.uniform_filter(np.hypot(*_slopes(mean)), TRACKED_SIDE_PX, mode="constant")
    centre = np.array(np.unravel_index(edges.argmax(), edges.shape))
    corner = np.minimum(centre - TRACKED_SIDE_PX // 2, np.subtract(mean.shape, TRACKED_SIDE_PX)).clip(0)
    return tuple(slice(first, first + TRACKED_SIDE_PX) for first in corner.tolist())


def _scan(movie: Movie, mean: np.ndarray, window: tuple[slice, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's maximum, and the frames that seem most displaced, which a sample could miss."""
    slopes = _slopes(mean[window]).reshape(2, -1).T
    maximum = np.full(mean.shape, np.nan)
    pulls = []
    for _, chunk in movie.chunks():
        maximum = np.fmax(maximum, np.fmax.reduce(chunk[:, 0], axis=0))
        pixels = chunk[:, 0, window[0], window[1]].astype(np.float32).reshape(len(chunk), -1)
        if movie.dtype.kind == "f":
            pixels = np.where(np.isfinite(pixels), pixels, mean[window].ravel())
        pulls.append(pixels @ slopes)
    order = np.argsort(np.concatenate(pulls), axis=0)
    return maximum, np.concatenate([order[:2], order[-2:]]).ravel()


def _ceiling(maximum: np.ndarray, movie: Movie) -> tuple[np.ndarray, float]:
    """The pixels whose greatest values pile up at one level, and that level. One or two are hot pixels."""
    maximum = np.round(np.where(np.isfinite(maximum), maximum, -np.inf), 2)  # resampling blurs the last digit
    known = maximum[np.isfinite(maximum)]
    if not known.size or not saturated_share(Block(known[None, None], np.ones((1, known.size)))):
        return np.zeros(maximum.shape, bool), np.nan
    top = float(known.max())
    # A value such as 4095 is surely a ceiling. Any other needs noise, without which every peak is flat.
    is_full_scale = top >= 255 and np.log2(top + 1).is_integer()
    has_noise = np.mean(np.diff(movie.read(0, 1)) != 0) > 0.5
    at_top = maximum == top
    clumps = filter_by_area(label_regions(at_top), min_px=3) > 0
    return clumps & (is_full_scale or (has_noise and top >= 100)), top


def _track(movie: Movie, window: tuple[slice, ...]) -> Tracked | None:
    """Register a window of the movie; None if it offers nothing to register on."""
    if movie.shape[0] < MIN_TRACKED_FRAMES:
        return None
    height, width = np.minimum(movie.shape[2:], TRACKED_SIDE_PX).tolist()
    part = replace(
        movie,
        shape=(movie.shape[0], 1, height, width),
        # One pixel type, so that one set of kernels is compiled.
        dtype=np.dtype(np.float32),
        read=lambda start, stop: movie.read(start, stop)[:, :, *window],
    )
    try:  # at a nominal 1 Hz no frames are pooled, as those of a sample must not be
        return track_trial(Frames.of_movie(part, 1.0), _RIGID, np.ones(movie.shape[0], bool))
    except TrialError:
        return None


def _sharpens_rest(sample: Movie, tracked: Tracked) -> bool:
    """Whether undoing the shifts gives the tissue at rest more contrast.

    A wave in dark tissue draws the registration after it. But activity only adds light, so each pixel's
    least value shows the resting tissue, which real motion erodes.
    """
    least = np.full((2, 2, *sample.shape[2:]), np.inf, np.float32)  # raw and moved, in alternate frames
    for count, index in enumerate(np.flatnonzero(tracked.excluded == 0).tolist()):
        frame = ndimage.gaussian_filter(fill_unseen(sample.read(index, index + 1)[0, 0].astype(float)), 1)
        moved = slide_image(frame, -tracked.shifts_px[index], frame.shape)
        least[:, count % 2] = np.minimum(least[:, count % 2], [frame, moved])
    seen = np.isfinite(least).all(axis=(0, 1))
    if seen.mean() < 0.1:
        return False
    before, after = (np.cov(halves[:, seen]) for halves in least)
    has_structure = after[0, 1] > 0.3 * np.sqrt(after[0, 0] * after[1, 1])
    return bool(has_structure and after[0, 1] > before[0, 1])


# What the faults mean for the regions that were measured. Findings go into the verdict; notes do not.


def motion_findings(found: Survey, remedy: str) -> Iterator[str]:
    """Motion that was left in, or that is too large to trust its correction."""
    if found.motion_px and not len(found.shifts_px):
        yield (
            f"The tissue drifts or moves by {found.motion_px:.1f} px. This motion was not corrected, and can "
            f"pass for a signal. {remedy}"
        )
    elif found.motion_px > LARGE_MOTION_PX:
        yield (
            f"The tissue drifts or moves by {found.motion_px:.0f} px. This motion was corrected, but a "
            "change of focus cannot be. Look at the movie."
        )


def motion_notes(found: Survey) -> Iterator[str]:
    """Slight motion that was corrected."""
    if len(found.shifts_px) and found.motion_px <= LARGE_MOTION_PX:
        yield f"The tissue drifts or moves by up to {LARGE_MOTION_PX:g} px. This motion was corrected."


def saturated(found: Survey, regions: Sequence[Pixels]) -> np.ndarray:
    """Which regions reach the detector's ceiling."""
    counts = np.array([np.count_nonzero(found.clipped[each.indices]) for each in regions])
    return counts > np.maximum(1, MOST_CLIPPED_SHARE * np.array([each.count for each in regions]))


def saturation_finding(found: Survey, names: str) -> str:
    """Say so of the named regions."""
    return (
        f"The detector is saturated (at {plain(found.ceiling, 6)}) in {names}, so amplitudes are too low and "
        "decays too slow. Record with less light or gain."
    )


def offset_findings(found: Survey, zero: float, light: float, setting: str) -> Iterator[str]:
    """An offset above the level `zero` that was taken off, over which a typical region has `light`."""
    if found.offset - zero - found.offset_doubt > MOST_OFFSET_ERROR_SHARE * light > 0:
        yield (
            f"The detector's offset is about {plain(found.offset)} counts, but only {plain(zero)} were taken "
            f"off, so changes relative to rest read too small. Set {setting}."
        )


def background_findings(mean_image: np.ndarray, regions: Sequence[Pixels], zero: float) -> Iterator[str]:
    """Uneven illumination or haze, which one level `zero` for the whole field does not take off."""
    taken = np.zeros(mean_image.shape, bool)
    for pixels in regions:
        taken[pixels.indices] = True
    is_free = ~ndimage.binary_dilation(taken, iterations=2) & np.isfinite(mean_image)
    errors = []
    for pixels in regions[:: 1 + len(regions) // 200]:
        reach_px = max(6, max(pixels.patch.shape) // 2)
        (top, left), (height, width) = pixels.corner_px, pixels.patch.shape
        rows = slice(max(top - reach_px, 0), top + height + reach_px)
        columns = slice(max(left - reach_px, 0), left + width + reach_px)
        around = mean_image[rows, columns][is_free[rows, columns]]
        own = mean_image[pixels.indices].mean() - zero if pixels.count else np.nan
        if own > 0 and around.size:
            errors.append((np.median(around) - zero) / own)
    if errors and np.quantile(np.abs(errors), 0.75) > MOST_UNEVEN_SHARE:
        yield (
            "The background is uneven, from haze or vignetting: around many regions it differs from the "
            f"level taken off by over {MOST_UNEVEN_SHARE:.0%} of their light, and dF/F is off by as much. "
            "Subtract a smooth background from the movie, or compare only like with like."
        )
