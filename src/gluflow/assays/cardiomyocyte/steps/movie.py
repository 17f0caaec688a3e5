"""The cells of one movie, and their traces."""

import numpy as np

from gluflow.assays.cardiomyocyte import masks
from gluflow.assays.cardiomyocyte.formats.inputs import TraceSet
from gluflow.assays.cardiomyocyte.heart_cell import Field
from gluflow.assays.cardiomyocyte.settings import CardiomyocyteSettings
from gluflow.errors import TrialError
from gluflow.movie import Movie
from gluflow.pipeline.job import Job
from gluflow.rois.masks import Placed, searchable, union
from gluflow.rois.means import mean_traces, project
from gluflow.rois.roi import Pixels, Roi
from gluflow.rois.segment import region_pixels
from gluflow.steps.calcium.field import open_field, save_rois


def extract(job: Job) -> tuple[Field, TraceSet]:
    """Find the cells, save their outlines, and return the field, as yet without cells, and its traces."""
    trial, settings = job.trial, job.settings.cardiomyocyte
    movie, placed, _ = open_field(job, settings.channel, registered=False)
    (mean, seen), drawn = _mean_image(movie), placed.with_role("roi", "soma")
    regions, many = _regions(movie, mean, seen, placed, settings)
    background = Pixels.from_mask(union(placed.with_role("background"), mean.shape))
    *means, level = mean_traces(movie, [*regions, background]).T
    found = TraceSet(rate_hz=trial.frame_rate_hz, warnings=list(placed.warnings))
    labels = [roi.label for roi in drawn] or [""] * len(regions)
    for label, pixels, trace in zip(labels, regions, means, strict=True):
        trace = (trace - level if background.count else trace) * (1 if many else pixels.count)
        problem = "" if pixels.count else "lies wholly in an excluded area"
        found.add(label if many or len(labels) > 1 else trial.name, trace, problem)
    named = zip(found.traces, regions, strict=True)
    rois = [Roi(name, "roi", "mask", each, each, mean.shape) for name, each in named]
    save_rois(job.extras / "cardiomyocyte" / "masks" / f"{trial.id}_RoiSet.zip", rois, job)
    used = _used(job, many=many, drawn=bool(drawn), background=bool(background.count))
    patches = tuple((each.patch, each.corner_px) for each in regions)
    return Field(trial.name, 0, many, (), used=used, image=mean, masks=patches), found


def _mean_image(movie: Movie) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the pixels that most frames show. The others, such as padding, look like the ground."""
    images = project(movie)
    if not images.n_frames.any():
        raise TrialError("None of its frames holds a number.")
    seen = images.n_frames > images.n_frames.max() / 2
    return np.where(seen, images.mean, np.quantile(images.mean[seen], 0.05)), seen


def _used(job: Job, *, many: bool, drawn: bool, background: bool) -> tuple[str, ...]:
    used = ["multi cell: means over each mask" if many else "single cell: the sum over the mask"]
    if drawn:
        used.append("drawn ROIs")
    if background:
        used.append("drawn background taken off")
    if job.trial.shape[1] > 1:
        used.append(f"channel {job.settings.cardiomyocyte.channel} of {job.trial.shape[1]}")
    return tuple(used)


def _regions(
    movie: Movie, mean: np.ndarray, seen: np.ndarray, placed: Placed, settings: CardiomyocyteSettings
) -> tuple[list[Pixels], bool]:
    """The cells' pixels, and whether the movie is of the multi-cell kind."""
    allowed = searchable(placed.with_role("search", "exclusion"), movie.shape[2:])
    many = settings.cells == "multi"
    if drawn := placed.with_role("roi", "soma"):
        regions = [Pixels.from_mask(roi.mask & allowed) for roi in drawn]
        return regions, many or (settings.cells == "auto" and len(drawn) > 1)
    allowed &= seen
    least = settings.min_area_px or masks.SINGLE_MIN_PX
    if settings.cells != "single":
        smallest = settings.min_area_px or masks.MULTI_MIN_PX
        labels = masks.many_cells(mean, allowed, smallest, settings.min_elongation)
        many = many or not masks.shows_one_cell(np.where(allowed, mean, mean.min()), labels, least)
    regions = region_pixels(labels) if many else [Pixels.from_mask(masks.single_cell(movie, allowed, least))]
    if not any(each.count for each in regions):
        wanted = f"{smallest} pixels or more, clear of the edge," if many else f"{least} pixels or more"
        raise TrialError(
            f"No cell of {wanted} was found. "
            "Set cardiomyocyte.cells or min_area_px, or draw the cells in annotate.html."
        )
    return regions, many
