"""The cells of one movie, and their traces."""

import numpy as np

from gluflow.assays.cardiomyocyte import masks
from gluflow.errors import TrialError
from gluflow.formats.annotations.imagej import write_roi_set
from gluflow.formats.caltrack.traces import TraceSet
from gluflow.formats.movies import open_movie
from gluflow.rois.masks import union
from gluflow.rois.means import cut, mean_traces, project
from gluflow.rois.placement import Placed
from gluflow.rois.segment import region_pixels
from gluflow.settings.cardiomyocyte import CardiomyocyteSettings
from gluflow.stages.job import Job
from gluflow.stages.shared.movie_rois import rois_for_movie
from gluflow.values.heart_cell import Field
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels, Roi


def extract(job: Job) -> tuple[Field, TraceSet]:
    """Find the cells, save their outlines, and return the field, as yet without cells, and its traces."""
    trial, settings = job.trial, job.settings.cardiomyocyte
    movie = cut(open_movie(trial.files, job.settings.acquisition), slice(None), settings.channel - 1)
    placed, mean = rois_for_movie(trial, job.settings), np.nan_to_num(project(movie).mean)
    regions, many = _regions(movie, mean, placed, settings)
    background = Pixels.from_mask(union(placed.with_role("background"), mean.shape))
    means = mean_traces(movie, [*regions, background])
    found = TraceSet(rate_hz=trial.frame_rate_hz)
    labels = [roi.label for roi in placed.with_role("roi")] or [""] * len(regions)
    for label, pixels, trace in zip(labels, regions, means.T, strict=False):
        trace = trace - means[:, -1] if background.count else trace
        found.add(label if many or len(labels) > 1 else trial.name, trace * (1 if many else pixels.count))
    shape = movie.shape[2:]
    rois = [
        Roi(name, "roi", "mask", each, each, shape) for name, each in zip(found.traces, regions, strict=True)
    ]
    write_roi_set(job.results / "cardiomyocyte" / "masks" / f"{trial.id}_RoiSet.zip", rois)
    used = ["multi cell: means over each mask" if many else "single cell: the sum over the mask"]
    used += ["drawn ROIs"] * bool(placed.with_role("roi")) + ["drawn background taken off"] * bool(
        background.count
    )
    used += [f"channel {settings.channel} of {trial.shape[1]}"] * (trial.shape[1] > 1)
    found.warnings += placed.warnings
    patches = tuple((each.patch, each.corner_px) for each in regions)
    return Field(trial.name, 0, many, (), used=tuple(used), image=mean, masks=patches), found


def _regions(
    movie: Movie, mean: np.ndarray, placed: Placed, settings: CardiomyocyteSettings
) -> tuple[list[Pixels], bool]:
    """The cells' pixels, and whether the movie is of the multi-cell kind."""
    allowed = ~union(placed.with_role("exclusion"), movie.shape[2:])
    many = settings.cells == "multi"
    if drawn := placed.with_role("roi"):
        regions = [Pixels.from_mask(roi.mask & allowed) for roi in drawn]
        return regions, many or (settings.cells == "auto" and len(drawn) > 1)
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
