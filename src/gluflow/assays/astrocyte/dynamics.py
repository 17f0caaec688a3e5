"""What happens inside a large ROI: rectangular segments, and expanding signals."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gluflow.assays.astrocyte.detection import Field, area_limits_px, find_roi, particles
from gluflow.assays.astrocyte.fronts import Front, follow_front
from gluflow.assays.astrocyte.settings import ExpandingSignal
from gluflow.errors import GluflowError
from gluflow.movie import Movie, cut
from gluflow.rois.means import project
from gluflow.rois.roi import Pixels, Roi
from gluflow.rois.segment import fill_holes, filter_by_area, label_regions, region_pixels

GROUP_FRAMES = 3  # GECIquant seeks sub-ROIs in groups of this many frames

# A wave's growth is fitted over the customary 10-90% rise.
RISE_START = 0.1  # of the whole range of its area
RISE_END = 0.9  # of that rise's own peak
MIN_RISE = 0.5  # of the whole range; empirical, see tests/cells/test_astrocyte.py

# Rectangular segments and sub-ROIs.


def crop(frames: np.ndarray, region: Pixels) -> np.ndarray:
    """The region's box in the last two axes."""
    top, left = region.corner_px
    height, width = region.patch.shape
    return frames[..., top : top + height, left : left + width]


def rectangular_segments(
    parent: Pixels, foreground: np.ndarray, height_px: float, least_px: float
) -> list[Pixels]:
    """The foreground's particles in each strip of an ROI, from its top."""
    rows = np.arange(len(parent.patch))[:, None]
    strip_of_row = (rows / height_px + 1e-9).astype(int)
    mask = parent.patch & crop(foreground, parent)
    segments = []
    for strip in np.unique(strip_of_row):
        in_strip = particles(mask & (strip_of_row == strip), (least_px, np.inf))
        segments += [pixels.moved(np.array(parent.corner_px)) for pixels in in_strip]
    return segments


def combine_groups(frames: np.ndarray, how: str) -> np.ndarray:
    """The "mean" or "sd" of each three frames, of which there must be a multiple."""
    groups = frames.reshape(-1, GROUP_FRAMES, *frames.shape[1:]).astype(np.float32, copy=False)
    return groups.mean(axis=1) if how == "mean" else groups.std(axis=1, ddof=1)


def grouped(movie: Movie, how: str) -> Movie:
    """A movie of `combine_groups`. Frames left over at the end are dropped."""
    return replace(
        movie,
        shape=(movie.shape[0] // GROUP_FRAMES, *movie.shape[1:]),
        dtype=np.dtype(np.float32),
        read=lambda start, stop: combine_groups(movie.read(start * GROUP_FRAMES, stop * GROUP_FRAMES), how),
    )


def sub_rois(
    movie: Movie, parents: Sequence[Pixels], how: str, threshold: float, least_px: float, max_share: float
) -> list[list[Pixels]]:
    """Each ROI's parts that are active alone in some three frames. Of two that overlap, the earlier stays."""
    if not parents:
        return []
    found: list[list[Pixels]] = [[] for _ in parents]
    taken = np.zeros((len(parents), *movie.shape[2:]), bool)
    step = GROUP_FRAMES * max(1, movie.chunk_frames // GROUP_FRAMES)
    end = movie.shape[0] // GROUP_FRAMES * GROUP_FRAMES
    for start in range(0, end, step):
        frames = movie.read(start, min(start + step, end))[:, 0]
        for parent, kept, used in zip(parents, found, taken, strict=True):
            most_px = max_share * parent.count
            masks = (combine_groups(crop(frames, parent), how) >= threshold) & parent.patch
            for pixels in outlines_in(label_frames(masks, (least_px, most_px)), parent):
                if pixels.count <= most_px and not used[pixels.indices].any():
                    used[pixels.indices] = True
                    kept.append(pixels)
    return found


def label_frames(masks: np.ndarray, area_px: tuple[float, float]) -> np.ndarray:
    """The filled particles of all frames at once. An empty last row parts each frame from the next."""
    padded = np.pad(masks, ((0, 0), (0, 1), (0, 0)))
    if not padded.any():
        return padded.astype(np.int32)
    stacked = padded.reshape(-1, masks.shape[2])  # one tall image, so that one call labels all frames
    labels = filter_by_area(label_regions(stacked), *area_px)
    if labels.any():
        labels = label_regions(fill_holes(labels))
    return labels.reshape(padded.shape)


def outlines_in(labels: np.ndarray, region: Pixels) -> Iterator[Pixels]:
    """The particles of `label_frames` on a region's box, in order, each in its place on the image."""
    if not labels.any():
        return
    top, left = region.corner_px
    _, height, width = labels.shape
    for pixels in region_pixels(labels.reshape(-1, width)):
        stacked_row, column = pixels.corner_px
        yield Pixels(pixels.patch, (top + stacked_row % height, left + column))


# Expanding signals, or waves: their particles in each frame, and how fast they grow.


@dataclasses.dataclass(frozen=True)
class Wave:
    """An expanding signal to follow, and what is found: rows of frame, pixel count and sum, by particle."""

    label: str
    region: Pixels
    frames: slice
    threshold: float
    keep_outlines: bool = False
    rows: list[tuple[int, int, float]] = dataclasses.field(default_factory=list)
    outlines: list[Pixels] = dataclasses.field(default_factory=list)


class Expansion(NamedTuple):
    """One rise of a wave's area. Frames count from 0, and the rate is per frame, in the area's units.

    `whole` runs from just before the rise until the area has fallen again.
    """

    first: int
    last: int
    peak: int
    area_rate: float
    whole: slice


def find_waves(field: Field, rois: Sequence[Roi]) -> list[Wave]:
    """Follow expanding signals frame by frame.

    Parameters
    ----------
    field : Field
        Its settings name the waves. If they name none, all expanding ROIs and somata are followed.
    rois : sequence of Roi

    Returns
    -------
    list of Wave
        With their particles, for `wave_particles`.

    Raises
    ------
    GluflowError
        If the settings name an ROI or frames that the movie does not have.
    """
    settings = field.settings
    signals = settings.expanding
    if signals is None:
        chosen = [roi for kind in ("expanding", "soma") for roi in rois if roi.kind == kind]
        signals = tuple(ExpandingSignal(label=roi.label, threshold=settings.soma_threshold) for roi in chosen)
    waves = [_plan_wave(field, rois, signal) for signal in signals]
    waves = list({wave.label: wave for wave in waves}.values())  # one listed twice is followed once
    area_px = area_limits_px(
        settings.expanding_min_area_um2, settings.expanding_max_area_um2, field.pixel_size_um
    )
    follow_waves(field.stack, waves, area_px)
    return waves


def _plan_wave(field: Field, rois: Sequence[Roi], signal: ExpandingSignal) -> Wave:
    n_frames = field.raw.shape[0]
    frames = slice(signal.first_frame - 1, signal.last_frame or n_frames)
    if not frames.start < frames.stop <= n_frames:
        raise GluflowError(
            f"astrocyte.expanding asks for frames {signal.first_frame} to {frames.stop} of {field.name}, "
            f"which has {n_frames}. Correct first_frame or last_frame."
        )
    roi = find_roi(rois, signal.label, "expanding", field.name) if signal.label else None
    label = roi.label if roi else "image"
    maximum = None
    if frames != slice(0, n_frames):
        label += f"_{frames.start + 1}-{frames.stop}"
        maximum = project(cut(field.stack, frames)).maximum
    level = field.threshold(f"expanding {label}", signal.threshold, maximum)
    # A soma that is followed only by default gets no ImageJ ROI set of its particles.
    keep_outlines = field.settings.expanding is not None or (roi is not None and roi.kind == "expanding")
    region = roi.pixels if roi else Pixels.from_mask(field.seen)
    return Wave(label, region, frames, level, keep_outlines)


def follow_waves(movie: Movie, waves: Sequence[Wave], area_px: tuple[float, float]) -> None:
    """Threshold every unsmoothed frame of each wave, and add its particles to the wave."""
    first = min((wave.frames.start for wave in waves), default=0)
    last = max((wave.frames.stop for wave in waves), default=0)
    for start, frames in cut(movie, slice(first, last)).chunks():
        frame_numbers = first + start + np.arange(len(frames))
        for wave in waves:
            _follow(wave, crop(frames[:, 0], wave.region), frame_numbers, area_px)


def _follow(wave: Wave, values: np.ndarray, frame_numbers: np.ndarray, area_px: tuple[float, float]) -> None:
    """Add the particles of one chunk, which is cropped to the wave's region."""
    masks = (values >= wave.threshold) & wave.region.patch
    in_wave = (frame_numbers >= wave.frames.start) & (frame_numbers < wave.frames.stop)
    active = in_wave & (masks.sum(axis=(1, 2)) >= area_px[0])
    labels = label_frames(masks[active], area_px)
    inside = labels > 0
    particle_of_pixel = labels[inside] - 1
    frame_of_pixel = np.repeat(frame_numbers[active], inside.sum(axis=(1, 2)))
    frames = np.zeros(labels.max(initial=0), int)
    frames[particle_of_pixel] = frame_of_pixel
    counts = np.bincount(particle_of_pixel)
    sums = np.bincount(particle_of_pixel, values[active][inside[:, :-1]])  # less the row between frames
    wave.rows.extend(zip(frames.tolist(), counts.tolist(), sums.tolist(), strict=True))
    if wave.keep_outlines:
        wave.outlines.extend(outlines_in(labels, wave.region))


def wave_particles(field: Field, wave: Wave) -> dict[str, np.ndarray]:
    """One row a particle: frames count from 1, and intensities are without the background."""
    frame, count, total = np.array(wave.rows, float).reshape(-1, 3).T
    frame = frame.astype(int)
    area_um2 = count * field.pixel_size_um**2
    mean = total / count - (0 if field.subtracted else field.background[frame])
    in_wave = frame - wave.frames.start + 1
    labels = [f"{field.settings.expanding_prefix}_{n}_Slice_{z}" for n, z in enumerate(in_wave.tolist(), 1)]
    places = {"label": np.array(labels), "frame": frame + 1, "slice": in_wave}
    return places | _measures(area_um2, mean * area_um2)


def wave_frames(particles: dict[str, np.ndarray], wave: Wave, missing: np.ndarray) -> dict[str, np.ndarray]:
    """One row a frame, over all of its particles. A `missing` frame is NaN."""
    frames = np.arange(wave.frames.start, wave.frames.stop)

    def total(name: str) -> np.ndarray:
        sums = np.bincount(particles["slice"] - 1, particles[name], len(frames))
        return np.where(missing[frames], np.nan, sums)

    places = {"frame": frames + 1, "slice": frames - frames[0] + 1}
    return places | _measures(total("area_um2"), total("integrated_density"))


def _measures(area_um2: np.ndarray, density: np.ndarray) -> dict[str, np.ndarray]:
    mean = density / np.where(area_um2 > 0, area_um2, np.nan)
    return {"area_um2": area_um2, "mean_intensity": mean, "integrated_density": density}


def growth_table(
    field: Field, waves: Sequence[Wave], by_frame: dict[str, dict[str, np.ndarray]], rate_hz: float
) -> dict[str, list]:
    """One row for each rise of each wave in which a front travels."""
    rises: list[tuple[str, Expansion]] = []
    fronts: list[Front] = []
    for wave in waves:
        for rise in find_expansions(by_frame[wave.label]["area_um2"]):
            movie = cut(cut(field.stack, wave.frames), rise.whole)
            if front := follow_front(movie, wave.region, wave.threshold, field.pixel_size_um):
                rises.append((wave.label, rise))
                fronts.append(front)
    return {
        "signal": [label for label, _ in rises],
        "first_frame": [by_frame[label]["frame"][rise.first] for label, rise in rises],
        "last_frame": [by_frame[label]["frame"][rise.last] for label, rise in rises],
        "peak_frame": [by_frame[label]["frame"][rise.peak] for label, rise in rises],
        "peak_area_um2": [by_frame[label]["area_um2"][rise.peak] for label, rise in rises],
        "growth_um2_per_frame": [rise.area_rate for _, rise in rises],
        "growth_um2_per_s": [rise.area_rate * rate_hz for _, rise in rises],
        "speed_um_per_s": [front.speed_um_per_frame * rate_hz for front in fronts],
        "travel_um": [front.travel_um for front in fronts],
    }


def find_expansions(area: np.ndarray) -> list[Expansion]:
    """Fit a line to the area over each rise.

    A rise runs from 10% of the whole range to 90% of its own peak. One that stays under half the range is
    left out, and one of fewer than three frames has no rate to speak of.
    """
    frames = np.flatnonzero(np.isfinite(area))
    if len(frames) < 3:
        return []
    known = area[frames]
    rise = known - known.min()
    edges = np.flatnonzero(np.diff(rise > RISE_START * rise.max(), prepend=False, append=False))
    found = []
    for start, stop in edges.reshape(-1, 2):
        peak = start + int(np.argmax(rise[start:stop]))
        last = start + int(np.argmax(rise[start:stop] >= RISE_END * rise[peak]))
        if rise[peak] < MIN_RISE * rise.max() or stop - start < 3:
            continue
        rising = frames[start : last + 1]
        rate = np.polyfit(rising - rising[0], known[start : last + 1], 1)[0] if len(rising) > 2 else np.nan
        foot = start
        while foot > 0 and rise[foot - 1] < rise[foot]:
            foot -= 1
        whole = slice(int(frames[max(foot - 1, 0)]), int(frames[stop - 1]) + 1)
        found.append(Expansion(int(rising[0]), int(rising[-1]), int(frames[peak]), float(rate), whole))
    return found
