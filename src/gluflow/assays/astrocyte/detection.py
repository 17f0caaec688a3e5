"""Background, somata, microdomains and the distances between them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gluflow.assays.astrocyte.imagej import default_threshold, particles, smooth
from gluflow.errors import GluflowError
from gluflow.rois.masks import union
from gluflow.rois.means import mean_traces
from gluflow.rois.segment import fill_holes, label_regions
from gluflow.settings.astrocyte import AstrocyteSettings
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels, Roi, Role

DARKEST_SHARE = 0.05
_NOISE_SPLIT_SD = 3  # splitting pure noise gives halves that differ by about 1.6 SD
_NOISE_FLOOR_SD = 6


@dataclass(frozen=True)
class Threshold:
    """What ImageJ's Default gives, what was used, and why: "default", "given" or "above noise"."""

    default: float
    used: float
    source: str


def darkest_region(mean_image: np.ndarray) -> np.ndarray:
    """The pixels whose surroundings are darkest. Their own noise has no vote: it would bias them low."""
    ring = np.ones((5, 5))
    ring[2, 2] = 0
    lit = np.where(
        ndimage.maximum_filter(mean_image, 3) > ndimage.minimum_filter(mean_image, 3), mean_image, np.nan
    )
    # Padding, which never varies, is no background, unless the image is free of noise.
    around = ndimage.correlate(lit if np.isfinite(lit).mean() > 0.5 else mean_image, ring, mode="mirror")
    around[np.isnan(mean_image)] = np.nan
    known = around[np.isfinite(around)]
    return around <= np.quantile(known, DARKEST_SHARE) if known.size else np.isfinite(mean_image)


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
    above, below = image[image >= default], image[image < default]
    if above.size and below.size:
        # Of pixels two apart, since neighbours share noise once a movie has been registered or filtered.
        noise = np.nanmean(np.abs(np.diff(projection.ravel()[::2]))) * np.sqrt(np.pi) / 2 / 3
        if np.median(above) - np.median(below) < _NOISE_SPLIT_SD * noise + (
            dtype.kind != "f"
        ) and _is_speckle(image, default):
            floor = float(np.nanmedian(image) + _NOISE_FLOOR_SD * noise + (dtype.kind != "f") / 2)
            return Threshold(default, default_threshold(image, dtype, floor), "above noise")
    return Threshold(default, default, "default")


def _is_speckle(image: np.ndarray, threshold: float) -> bool:
    """Whether the foreground says next to nothing about pixels beyond the reach of the smoothing."""
    first, second = image[:-3], image[3:]
    known = np.isfinite(first + second)
    first, second = first[known] >= threshold, second[known] >= threshold
    return bool(known.any() and (first & second).mean() - first.mean() * second.mean() < 0.15 * first.var())


def area_limits_px(least_um2: float, most_um2: float | None, pixel_size_um: float) -> tuple[float, float]:
    """An area range in pixels. A limit that is a whole number of pixels stays included despite rounding."""
    return least_um2 / pixel_size_um**2 - 1e-9, (most_um2 or np.inf) / pixel_size_um**2 + 1e-9


def detect(
    image: np.ndarray,
    thresholds: tuple[float, float],
    territories: Sequence[np.ndarray],
    drawn_somata: Sequence[Roi],
    settings: AstrocyteSettings,
    pixel_size_um: float,
) -> tuple[list[Pixels], list[Pixels]]:
    """The somata and microdomains of a smoothed projection, by a threshold each, territory by territory.

    A particle is clipped to its territory. One that overlaps a soma, or an earlier territory's, is left out.
    """
    taken = union(drawn_somata, (image.shape[0], image.shape[1]))
    allowed = image <= (np.inf if settings.upper_threshold is None else settings.upper_threshold)

    def search(threshold: float, least_um2: float, most_um2: float | None) -> list[Pixels]:
        found: list[Pixels] = []
        for territory in territories:
            mask = (image >= threshold) & allowed & territory
            candidates = particles(mask, area_limits_px(least_um2, most_um2, pixel_size_um))
            found += (new := [each for each in candidates if not taken[each.indices].any()])
            for each in new:
                taken[each.indices] = True
        return found

    somata = search(thresholds[0], settings.soma_min_area_um2, settings.soma_max_area_um2)
    return somata, search(thresholds[1], settings.microdomain_min_area_um2, settings.microdomain_max_area_um2)


def at_half_height(movie: Movie, found: Sequence[Pixels], allowed: np.ndarray) -> list[Pixels]:
    """Redraw each particle, within two pixels, half-way up its own edge in its three brightest frames.

    One threshold for all makes bright particles large and dim or small ones small.
    """
    redrawn = []
    for pixels, trace in zip(found, mean_traces(movie, found).T, strict=True):
        (y, x), brightest = pixels.indices, np.argsort(np.nan_to_num(trace, nan=-np.inf))[-3:].tolist()
        top, left = max(int(y.min()) - 4, 0), max(int(x.min()) - 4, 0)
        box = np.s_[top : y.max() + 5, left : x.max() + 5]
        image = np.mean([movie.read(n, n + 1)[0, 0][box] for n in brightest], axis=0)
        old = np.zeros(image.shape, bool)
        old[y - top, x - left] = True
        near, core = ndimage.binary_dilation(old, iterations=2), ndimage.binary_erosion(old)
        around = image[~near & np.isfinite(image)]
        half = (
            (np.median(image[core if core.any() else old]) + np.median(around)) / 2 if around.size else np.inf
        )
        labels = label_regions((image > half) & near & allowed[box])
        largest = np.argmax(np.bincount(labels[labels > 0], minlength=1))
        redrawn.append(Pixels.from_mask(fill_holes(labels == largest), (top, left)) if largest else pixels)
    return redrawn


def numbered(
    found: Iterable[Pixels], prefix: str, kind: str, shape: tuple[int, int], taken: Iterable[str] = ()
) -> list[Roi]:
    """Label patches `prefix_1`, `prefix_2` and so on, passing over labels that are taken."""
    used, number, rois = {label.casefold() for label in taken}, 0, []
    role: Role = "soma" if kind == "soma" else "roi"
    for pixels in found:
        while (label := f"{prefix}_{(number := number + 1)}").casefold() in used:
            pass
        rois.append(Roi(label, role, kind, pixels, pixels, shape))
    return rois


def find_roi(rois: Sequence[Roi], label: str, setting: str, movie: str) -> Roi:
    """The ROI that a setting names; letter case counts only where it tells two apart."""
    matches = [roi for roi in rois if roi.label == label] or [
        roi for roi in rois if roi.label.casefold() == label.strip().casefold()
    ]
    if not matches:
        known = ", ".join(roi.label for roi in rois[:12]) + (", …" if len(rois) > 12 else "")
        raise GluflowError(
            f"astrocyte.{setting} names the ROI {label!r}, which {movie} does not have. Its ROIs are: "
            f"{known or 'none'}. Name one of them, under astrocyte.movies if it differs by movie."
        )
    return matches[0]
