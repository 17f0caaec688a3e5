"""One movie's background and thresholds, and its somata and microdomains, found as ImageJ would.

A particle is ImageJ's word for a connected region above a threshold. Constants marked "empirical" are
checked by tests/cells/test_astrocyte.py; tests/cells/test_against_imagej.py checks ImageJ's algorithms.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count

import numpy as np
from scipy import ndimage

from gluflow.assays.astrocyte.settings import AstrocyteSettings
from gluflow.errors import GluflowError, TrialError
from gluflow.movie import Movie, select_frames
from gluflow.rois.masks import union
from gluflow.rois.means import mean_traces, project
from gluflow.rois.roi import Pixels, Roi, Role, name_some
from gluflow.rois.segment import darkest_region, fill_holes, filter_by_area, label_regions, region_pixels
from gluflow.timecourses.baselines import noise_sd

_NOISE_SPLIT_SD = 3  # splitting pure noise gives halves whose means differ by 1.6 SD; this is well above
_NOISE_FLOOR_SD = 6  # empirical: a threshold this far above the background leaves no particles of noise
_MAX_SPECKLE_CORRELATION = 0.15  # empirical: of a foreground with itself, three rows down
_BRIGHTEST_FRAMES = 3  # empirical: the frames in which a particle's edge is sought
_MAX_GROWTH_PX = 2  # empirical: how far beyond its old outline it may then lie
_FLASH_SD = 10  # empirical: of the background's noise, by which a flash lifts it
_FLASH_SHARE = 0.25  # empirical: of the mean image's range, likewise
_SURROUND_PX = 4  # beyond that growth, this leaves a ring from which to take the local background

# ImageJ's Smooth, Default threshold and Analyze Particles, pixel for pixel.


def smooth(image: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The 3 by 3 mean, rounded if the movie's `dtype` is an integer. NaN spreads to its neighbours."""
    mean = ndimage.correlate(image.astype(float), np.ones((3, 3)), mode="nearest") / 9
    return mean if dtype.kind == "f" else np.floor(mean + 0.5)


def default_threshold(image: np.ndarray, dtype: np.dtype, floor: float = -np.inf) -> float:
    """The lowest foreground value by "Default dark", a variant of IsoData (Ridler and Calvard, 1978).

    The search runs upwards from `floor`. An image of one value has no foreground: the result is infinite.
    """
    values = image[np.isfinite(image)]
    if not values.size or values.min() == values.max():
        return np.inf
    # ImageJ works on a histogram of 256 bins, and scales each type of image to it differently.
    low, high = (0, 255) if dtype == np.uint8 else (values.min(), values.max())
    if dtype == np.uint8:
        scale = 1.0
    elif dtype.kind == "f":
        scale = 255 / (high - low)
    else:
        scale = 256 / (high - low + 1)
    bins = np.minimum((values - low) * scale + 0.5, 255).astype(int)
    counts = np.bincount(bins, minlength=256)
    first_foreground_bin = _last_background_bin(counts, start=(floor - low) * scale) + 1
    level = low + first_foreground_bin * (high - low) / 255
    if dtype.kind != "f":
        level = np.floor(level + 0.5)
    return float(max(floor, level))


def _last_background_bin(counts: np.ndarray, start: float) -> int:
    """Raise a cut from `start` until it lies midway between the means on its two sides. Changes `counts`."""
    # ImageJ first trims a dominant peak, and empties the bins that may hold saturated pixels.
    runner_up, tallest = np.argsort(counts, kind="stable")[-2:]
    if counts[tallest] > 2 * counts[runner_up] > 0:
        counts[tallest] = int(1.5 * counts[runner_up])
    counts[[0, 255]] = 0
    occupied = np.flatnonzero(counts)
    if len(occupied) < 2:
        return 128
    n_below = np.cumsum(counts)
    sum_below = np.cumsum(counts * np.arange(256))
    cut = int(np.clip(start, occupied[0], occupied[-1] - 1))
    while True:
        mean_below = sum_below[cut] / n_below[cut]
        mean_above = (sum_below[-1] - sum_below[cut]) / (n_below[-1] - n_below[cut])
        middle = (mean_below + mean_above) / 2
        if not (cut + 2 <= middle and cut + 2 < occupied[-1]):
            return int(middle + 0.5)
        cut += 1


def particles(mask: np.ndarray, area_px: tuple[float, float]) -> list[Pixels]:
    """The regions whose area without holes is within the limits, each with its holes filled."""
    labels = filter_by_area(label_regions(mask), *area_px)
    return [Pixels(fill_holes(each.patch), each.corner_px) for each in region_pixels(labels)]


# Background, thresholds and outlines.


@dataclass(frozen=True)
class Threshold:
    """ImageJ's Default, what was used, and why: default, given, above noise, without somata or rise."""

    default: float
    used: float
    source: str


def subtract(movie: Movie, background: np.ndarray) -> Movie:
    """The movie less one value a frame, as floats: nothing is clipped at zero."""
    levels = background.astype(np.float32)[:, None, None, None]

    def read(start: int, stop: int) -> np.ndarray:
        return np.subtract(movie.read(start, stop), levels[start:stop], dtype=np.float32)

    return replace(movie, dtype=np.dtype(np.float32), read=read)


def choose_threshold(projection: np.ndarray, dtype: np.dtype, given: float | None = None) -> Threshold:
    """Threshold the smoothed projection. Where Default merely splits the noise, search on above it."""
    image = smooth(projection, dtype)
    default = default_threshold(image, dtype)
    if given is not None:
        return Threshold(default, given, "given")
    above = image[image >= default]
    below = image[image < default]
    if above.size and below.size:
        noise = _smoothed_noise_sd(projection)
        rounding = 0 if dtype.kind == "f" else 1
        is_faint = np.median(above) - np.median(below) < _NOISE_SPLIT_SD * noise + rounding
        if is_faint and _is_speckle(image, default):
            floor = float(np.nanmedian(image) + _NOISE_FLOOR_SD * noise + rounding / 2)
            return Threshold(default, default_threshold(image, dtype, floor), "above noise")
    return Threshold(default, default, "default")


def _smoothed_noise_sd(image: np.ndarray) -> float:
    """The noise that `smooth` leaves of an image's."""
    # Of pixels two apart, since neighbours share noise once a movie has been registered or filtered.
    mean_step = np.nanmean(np.abs(np.diff(image.ravel()[::2])))
    sd = mean_step * np.sqrt(np.pi) / 2  # two normal samples differ by 2 SD / sqrt(pi) on average
    return sd / 3  # of a mean of nine


def clears_background(values: np.ndarray, threshold: float) -> bool:
    """Whether a threshold lies many SDs above what is below it, unlike one that cuts through a texture."""
    background = values[values < threshold]
    return threshold > clear_level(background)


def clear_level(values: np.ndarray) -> float:
    """The level that lies many SDs above most of the values; infinite if none is known."""
    known = values[np.isfinite(values)]
    if not known.size:
        return np.inf
    low, middle, high = np.quantile(known, [0.16, 0.5, 0.84])  # of a normal: -1, 0 and +1 SD
    return float(middle + _NOISE_FLOOR_SD * (high - low) / 2)


def _is_speckle(image: np.ndarray, threshold: float) -> bool:
    """Whether the foreground says next to nothing about pixels beyond the reach of the smoothing."""
    known = np.isfinite(image[:-3] + image[3:])
    if not known.any():
        return False
    upper = image[:-3][known] >= threshold
    lower = image[3:][known] >= threshold
    covariance = (upper & lower).mean() - upper.mean() * lower.mean()
    return bool(covariance < _MAX_SPECKLE_CORRELATION * upper.var())


def area_limits_px(least_um2: float, most_um2: float | None, pixel_size_um: float) -> tuple[float, float]:
    """An area range in pixels. A limit that is a whole number of pixels stays included despite rounding."""
    least_px = least_um2 / pixel_size_um**2
    most_px = (most_um2 or np.inf) / pixel_size_um**2
    return least_px - 1e-9, most_px + 1e-9


def detect(
    image: np.ndarray,
    thresholds: tuple[float, float],
    territories: Sequence[np.ndarray],
    drawn_somata: Sequence[Roi],
    settings: AstrocyteSettings,
    pixel_size_um: float,
) -> tuple[list[Pixels], list[Pixels]]:
    """Find somata and then microdomains, territory by territory.

    Parameters
    ----------
    image : (y, x) ndarray
        The smoothed maximum projection.
    thresholds : (float, float)
        The lowest value of a soma, and of a microdomain.
    territories : sequence of (y, x) bool ndarray
        Where to search. A particle is clipped to its territory.
    drawn_somata : sequence of Roi
    settings : AstrocyteSettings
        Gives the areas, in µm², that tell somata from microdomains.
    pixel_size_um : float

    Returns
    -------
    somata, microdomains : list of Pixels
        Without any particle that overlaps a soma, or a particle of an earlier territory.
    """
    taken = union(drawn_somata, (image.shape[0], image.shape[1]))
    allowed = image <= (np.inf if settings.upper_threshold is None else settings.upper_threshold)

    def search(threshold: float, least_um2: float, most_um2: float | None) -> list[Pixels]:
        found: list[Pixels] = []
        for territory in territories:
            mask = (image >= threshold) & allowed & territory
            candidates = particles(mask, area_limits_px(least_um2, most_um2, pixel_size_um))
            new = [each for each in candidates if not taken[each.indices].any()]
            for each in new:
                taken[each.indices] = True
            found += new
        return found

    soma_threshold, domain_threshold = thresholds
    somata = search(soma_threshold, settings.soma_min_area_um2, settings.soma_max_area_um2)
    domains = search(domain_threshold, settings.microdomain_min_area_um2, settings.microdomain_max_area_um2)
    return somata, domains


def at_half_height(
    movie: Movie, found: Sequence[Pixels], traces: np.ndarray, allowed: np.ndarray
) -> list[Pixels]:
    """Redraw each particle, within two pixels, half-way up its own edge in its three brightest frames.

    One threshold for all makes bright particles large and dim or small ones small.
    """
    boxes = [_surroundings(pixels) for pixels in found]
    images = [np.zeros(allowed[box].shape) for box in boxes]
    brightest = np.argsort(np.nan_to_num(traces, nan=-np.inf), axis=0)[-_BRIGHTEST_FRAMES:]
    for number in np.unique(brightest).tolist():
        frame = movie.read(number, number + 1)[0, 0]
        for owner in np.flatnonzero((brightest == number).any(axis=0)):
            images[owner] += frame[boxes[owner]]
    return [
        _redrawn(pixels, image, allowed[box], (box[0].start, box[1].start))
        for pixels, image, box in zip(found, images, boxes, strict=True)
    ]


def _surroundings(pixels: Pixels) -> tuple[slice, slice]:
    top, left = pixels.corner_px
    height, width = pixels.patch.shape
    rows = slice(max(top - _SURROUND_PX, 0), top + height + _SURROUND_PX)
    columns = slice(max(left - _SURROUND_PX, 0), left + width + _SURROUND_PX)
    return rows, columns


def _redrawn(pixels: Pixels, image: np.ndarray, allowed: np.ndarray, corner_px: tuple[int, int]) -> Pixels:
    """Outline a particle at half its height in `image`, a crop that begins at `corner_px`."""
    old = np.zeros(image.shape, bool)
    old[pixels.moved(-np.array(corner_px)).indices] = True
    near = ndimage.binary_dilation(old, iterations=_MAX_GROWTH_PX)
    background = image[~near & np.isfinite(image)]
    if not background.size:
        return pixels
    height = np.nan_to_num(image - np.median(background))
    # The top is the median of a plateau, because noise would inflate the maximum.
    blurred = ndimage.uniform_filter(height, 3)[old]
    plateau = blurred >= blurred.max() - 0.3 * abs(blurred.max())
    top = np.median(height[old][plateau])
    labels = label_regions((height > top / 2) & near & allowed)
    if not labels.any():
        return pixels
    largest = np.argmax(np.bincount(labels[labels > 0]))
    return Pixels.from_mask(fill_holes(labels == largest), corner_px)


def numbered(
    found: Iterable[Pixels], prefix: str, kind: str, shape: tuple[int, int], taken: Iterable[str] = ()
) -> list[Roi]:
    """Label patches `prefix_1`, `prefix_2` and so on, passing over labels that are taken."""
    used = {label.casefold() for label in taken}
    labels = (f"{prefix}_{number}" for number in count(1))
    free = (label for label in labels if label.casefold() not in used)
    role: Role = "soma" if kind == "soma" else "roi"
    return [Roi(next(free), role, kind, pixels, pixels, shape) for pixels in found]


def find_roi(rois: Sequence[Roi], label: str, setting: str, movie: str) -> Roi:
    """The ROI that a setting names; letter case counts only where it tells two apart."""
    matches = [roi for roi in rois if roi.label == label]
    if not matches:
        matches = [roi for roi in rois if roi.label.casefold() == label.strip().casefold()]
    if not matches:
        known = name_some([roi.label for roi in rois])
        raise GluflowError(
            f"astrocyte.{setting} names the ROI {label!r}, which {movie} does not have. Its ROIs are: "
            f"{known or 'none'}. Name one of them, under astrocyte.movies if it differs by movie."
        )
    return matches[0]


# One movie, with its background and its thresholds.


@dataclass
class Field:
    """A movie made ready for thresholds, and what has been decided about it so far.

    Parameters
    ----------
    name : str
        What messages call the movie.
    raw : Movie
        Of one channel.
    drawn : sequence of Roi
        The user's drawings, in any role.
    settings : AstrocyteSettings
    pixel_size_um : float

    Attributes
    ----------
    stack : Movie
        What thresholds apply to: the movie without its background if the user gave one, as in GECIquant,
        and otherwise the raw movie, so that a threshold tried in ImageJ holds here too.
    subtracted : bool
        Whether `stack` is without the background.
    flashes : (n_frames,) bool ndarray
        The frames that `maximum` leaves out.
    seen : (y, x) bool ndarray
        The pixels that stay in the field of view. The images are NaN elsewhere.
    mean_image, maximum, image : (y, x) ndarray
        The mean of `raw`, the maximum of `stack`, and that maximum smoothed.
    thresholds : dict
        Every threshold chosen so far, by its purpose.
    findings, notes : list of str
        Warnings for the report, and what is merely worth knowing. Each step adds to them.
    """

    name: str
    raw: Movie
    drawn: Sequence[Roi]
    settings: AstrocyteSettings
    pixel_size_um: float
    thresholds: dict[str, Threshold] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.shape = self.raw.shape[2:]
        images = project(self.raw)
        if not images.n_frames.any():
            raise TrialError("none of its frames holds a number")
        self.seen = images.n_frames == images.n_frames.max()
        self.mean_image = np.where(self.seen, images.mean, np.nan)
        self.background_mask, self.subtracted = self._find_background()
        self.stack = subtract(self.raw, self.background) if self.subtracted else self.raw
        self.flashes = self._find_flashes()
        maximum = images.maximum
        if self.subtracted or self.flashes.any():
            maximum = project(select_frames(self.stack, np.flatnonzero(~self.flashes))).maximum
        self.maximum = np.where(self.seen, maximum, np.nan)
        self.image = smooth(self.maximum, self.stack.dtype)

    def _find_background(self) -> tuple[np.ndarray, bool]:
        """Return the background's pixels, and whether the user chose a background to subtract."""
        if self.settings.background != "auto":
            return np.zeros(self.shape, bool), self.settings.background != 0
        if (mask := self.drawn_mask("background") & self.seen).any():
            return mask, True
        if self.drawn_mask("background").any():
            self.findings.append(
                "The drawn background leaves the field of view, so the darkest region is used."
            )
        allowed = ~self.drawn_mask("exclusion")
        return darkest_region(np.where(allowed, self.mean_image, np.nan)), False

    def _find_flashes(self) -> np.ndarray:
        """The frames in which even the background lights up briefly, and which would hide dim ROIs."""
        levels = self.background
        excess = levels - ndimage.median_filter(np.nan_to_num(levels, nan=np.inf), 5, mode="mirror")
        low, high = np.nanquantile(self.mean_image, [0.01, 0.99])
        flashes = excess > max(_FLASH_SD * noise_sd(levels), _FLASH_SHARE * (high - low))
        if flashes.any():
            numbers = name_some([str(index + 1) for index in np.flatnonzero(flashes)])
            self.findings.append(
                f"A flash lights up the background in frame {numbers}. "
                "It was left out of the detection, but may show in the profiles."
            )
        return flashes

    @cached_property
    def background(self) -> np.ndarray:
        """One value a frame."""
        if self.settings.background != "auto":
            return np.full(self.raw.shape[0], self.settings.background, float)
        return mean_traces(self.raw, [Pixels.from_mask(self.background_mask)])[:, 0]

    def drawn_mask(self, role: str) -> np.ndarray:
        """The pixels of all drawings in a role."""
        return union((roi for roi in self.drawn if roi.role == role), self.shape)

    def threshold(
        self,
        purpose: str,
        given: float | None,
        maximum: np.ndarray | None = None,
        dtype: np.dtype | None = None,
    ) -> float:
        """Choose a threshold on a maximum projection, by default the whole movie's, and record it."""
        image = self.maximum if maximum is None else np.where(self.seen, maximum, np.nan)
        self.thresholds[purpose] = choose_threshold(
            image, self.stack.dtype if dtype is None else dtype, given
        )
        return self.thresholds[purpose].used
