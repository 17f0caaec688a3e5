"""The cells of one movie, and their traces."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.assays.cardiomyocyte import masks
from gluflow.assays.cardiomyocyte.formats.inputs import TraceSet
from gluflow.assays.cardiomyocyte.heart_cell import Field
from gluflow.assays.cardiomyocyte.settings import CardiomyocyteSettings
from gluflow.errors import TrialError, plain
from gluflow.movie import Movie
from gluflow.pipeline.job import Job
from gluflow.rois import survey
from gluflow.rois.masks import Placed, searchable, union
from gluflow.rois.means import mean_traces, project
from gluflow.rois.roi import Pixels, Roi, name_some
from gluflow.rois.segment import darkest_region, region_pixels
from gluflow.rois.touching import grow_apart, split_by_activity
from gluflow.steps.calcium.field import open_field, save_rois

# Empirical; tests/cardiomyocyte/test_assay.py checks them on simulated cells.
MANY_MARGIN_PX = 2  # round each of many cells, into which it widens as it contracts
RING_PX = (2, 8)  # from a mask, between which its background is read
MAX_BACKGROUND_BEAT = 0.25  # of a cell's beat: pixels that show more hold tissue
FEW_CELLS = 3  # among fewer, a large cell counts even if it touches the edge, as a single one does
MOST_MOTION_PX = 2  # a contraction alone shifts a cell by less


class _Images(NamedTuple):
    """`seen` marks the pixels that most frames show. The others, such as padding, look like the ground."""

    mean: np.ndarray
    sd: np.ndarray
    seen: np.ndarray


class _Found(NamedTuple):
    """The cells' pixels, whether the movie is of the multi-cell kind, and doubts about that."""

    regions: list[Pixels]
    many: bool
    warnings: tuple[str, ...] = ()


class _Zero(NamedTuple):
    """What is taken off the (frames, cells) means, in words too, and whether it can be relied on."""

    levels: np.ndarray
    words: str
    is_known: bool = True


def extract(job: Job) -> tuple[Field, TraceSet]:
    """Find the cells, save their outlines, and return the field, as yet without cells, and its traces."""
    trial, settings = job.trial, job.settings.cardiomyocyte
    movie, placed, _ = open_field(job, settings.channel, registered=False)
    faults = survey.survey_movie(movie, correct=not settings.as_caltrack, most_motion_px=MOST_MOTION_PX)
    movie = survey.steadied(movie, faults.shifts_px)
    images, drawn = _images(movie), placed.with_role("roi", "soma")
    regions, many, doubts = _regions(movie, images, placed, settings)
    means = mean_traces(movie, regions)
    zero = _zero(movie, images, placed, regions, means, settings)

    found = TraceSet(rate_hz=trial.frame_rate_hz, warnings=[*placed.warnings, *doubts])
    labels = [roi.label for roi in drawn] or [""] * len(regions)
    for label, pixels, trace in zip(labels, regions, (means - zero.levels).T, strict=True):
        problem = "" if pixels.count else "lies wholly in an excluded area"
        found.add(
            label if many or len(labels) > 1 else trial.name, trace * (1 if many else pixels.count), problem
        )
    found.warnings += _warnings(faults, list(found.traces), regions, zero)
    named = zip(found.traces, regions, strict=True)
    rois = [Roi(name, "roi", "mask", each, each, images.mean.shape) for name, each in named]
    save_rois(job.extras / "cardiomyocyte" / "masks" / f"{trial.id}_RoiSet.zip", rois, job)
    used = (*_used(job, many=many, drawn=bool(drawn)), zero.words)
    patches = tuple((each.patch, each.corner_px) for each in regions)
    return Field(trial.name, 0, many, (), used=used, image=images.mean, masks=patches), found


def _images(movie: Movie) -> _Images:
    images = project(movie)
    if not images.n_frames.any():
        raise TrialError("None of its frames holds a number.")
    seen = images.n_frames > images.n_frames.max() / 2
    mean, sd = (np.where(seen, each, np.quantile(each[seen], 0.05)) for each in (images.mean, images.sd))
    return _Images(mean, np.nan_to_num(sd), seen)


def _used(job: Job, *, many: bool, drawn: bool) -> Iterator[str]:
    yield "multi cell: means over each mask" if many else "single cell: the sum over the mask"
    if drawn:
        yield "drawn ROIs"
    if job.trial.shape[1] > 1:
        yield f"channel {job.settings.cardiomyocyte.channel} of {job.trial.shape[1]}"


def _regions(movie: Movie, images: _Images, placed: Placed, settings: CardiomyocyteSettings) -> _Found:
    allowed = searchable(placed.with_role("search", "exclusion"), movie.shape[2:])
    if drawn := placed.with_role("roi", "soma"):
        many = settings.cells == "multi" or (settings.cells == "auto" and len(drawn) > 1)
        return _Found([Pixels.from_mask(roi.mask & allowed) for roi in drawn], many)
    allowed &= images.seen
    least_px = settings.min_area_px or masks.SINGLE_MIN_PX
    smallest_px = settings.min_area_px or masks.MULTI_MIN_PX
    light = images.mean - np.quantile(images.mean, 0.05)
    labels = masks.many_cells(images.mean, allowed, smallest_px, settings.min_elongation)
    # A dim cell that beats shows in the SD, beside a dead one that outshines it.
    labels = masks.joined(labels, masks.many_cells(images.sd, allowed, smallest_px, settings.min_elongation))
    shown = np.where(allowed, images.mean, images.mean.min())
    if settings.cells == "multi" or (
        settings.cells == "auto" and not masks.shows_one_cell(shown, labels, least_px)
    ):
        if settings.cells == "auto" and labels.max() < FEW_CELLS and not settings.as_caltrack:
            objects = masks.bright_objects(movie, allowed, least_px)
            labels = masks.joined(labels, objects) if masks.stand_out(objects, images.mean) else labels
        if not labels.any():
            raise _no_cell(f"{smallest_px} pixels or more, clear of the edge,")
        return _many(split_by_activity(movie, labels, light, smallest_px), allowed, settings)

    objects = masks.bright_objects(movie, allowed, least_px)
    if not objects.any():
        raise _no_cell(f"{least_px} pixels or more")
    cells = split_by_activity(movie, masks.joined(objects, labels), light, least_px // 2)
    n_cells = masks.count_large(cells, least_px)
    if n_cells > 1 and settings.cells == "auto" and not settings.as_caltrack:
        return _many(cells, allowed, settings)
    doubt = f"It seems to show {n_cells} cells, but is measured as one. Set cardiomyocyte.cells to multi."
    return _Found(
        [Pixels.from_mask(masks.with_margin(objects > 0) & allowed)], False, (doubt,) * (n_cells > 1)
    )


def _many(labels: np.ndarray, allowed: np.ndarray, settings: CardiomyocyteSettings) -> _Found:
    """Each mask takes in its cell's movements, and keeps clear of its neighbours' light."""
    if settings.as_caltrack:
        return _Found(region_pixels(labels), True)
    grown = grow_apart(labels, MANY_MARGIN_PX) * allowed
    is_crowded_out = ~np.isin(labels, grown)
    return _Found(region_pixels(np.where(is_crowded_out, labels, grown)), True)


def _no_cell(size: str) -> TrialError:
    remedy = "Set cardiomyocyte.cells or min_area_px, or draw the cells in annotate.html."
    return TrialError(f"No cell of {size} was found. {remedy}")


def _zero(
    movie: Movie,
    images: _Images,
    placed: Placed,
    regions: list[Pixels],
    means: np.ndarray,
    settings: CardiomyocyteSettings,
) -> _Zero:
    """A drawn background, the given offset, or the level beside each cell if that does not beat."""
    if (drawn := Pixels.from_mask(union(placed.with_role("background"), images.mean.shape))).count:
        return _Zero(mean_traces(movie, [drawn]), "drawn background taken off")
    if settings.detector_offset is not None or settings.as_caltrack:
        offset = settings.detector_offset or 0
        return _Zero(np.array(offset), f"an offset of {plain(offset)} taken off")
    darkest = Pixels.from_mask(darkest_region(np.where(images.seen, images.mean, np.nan)))
    grounds = [*_rings(regions, images.seen), darkest]
    levels = np.array([np.median(images.mean[each.indices]) if each.count else np.nan for each in grounds])
    traces = mean_traces(movie, grounds)
    chosen = np.full(len(regions), np.nan)
    for cell, trace in enumerate(means.T):
        free = [ground for ground in (cell, -1) if _share_of(trace, traces[:, ground]) < MAX_BACKGROUND_BEAT]
        chosen[cell] = levels[free[0]] if free else np.nan
    if np.isfinite(chosen).any():
        chosen = np.where(np.isnan(chosen), np.nanmedian(chosen), chosen)
        return _Zero(chosen, f"the background beside each cell, about {plain(np.median(chosen))}, taken off")
    # The noise does not show the offset either, since the beat changes the light of the whole field.
    return _Zero(np.array(0), "nothing taken off", is_known=False)


def _rings(regions: list[Pixels], seen: np.ndarray) -> list[Pixels]:
    """The free pixels near each region."""
    labels = np.zeros(seen.shape, int)
    for number, pixels in enumerate(regions, 1):
        labels[pixels.indices] = number
    distance_px, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    owners = labels[tuple(nearest)] * (seen & (distance_px > RING_PX[0]) & (distance_px <= RING_PX[1]))
    rings = region_pixels(owners)
    return rings + [Pixels(np.zeros((0, 0), bool))] * (len(regions) - len(rings))


def _share_of(cell: np.ndarray, ground: np.ndarray) -> float:
    """How much of a cell's changes the ground shows; NaN if either is unknown."""
    known = np.isfinite(cell + ground)
    if known.sum() < 2 or not np.ptp(cell[known]):
        return np.nan
    (variance, covariance), _ = np.cov(cell[known], ground[known])
    return covariance / variance


def _warnings(faults: survey.Survey, names: list[str], regions: list[Pixels], zero: _Zero) -> Iterator[str]:
    yield from survey.motion_findings(faults, "It is corrected unless cardiomyocyte.as_caltrack is set.")
    if clipped := list(compress(names, survey.saturated(faults, regions))):
        yield survey.saturation_finding(faults, name_some(clipped))
    if not zero.is_known:
        yield (
            "The detector's offset is unknown, because no part of the field is free of beating cells. Any "
            "offset makes Fmax_F0 too small. Set cardiomyocyte.detector_offset from a dark recording."
        )
