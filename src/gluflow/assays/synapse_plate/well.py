"""One analysis of one well, from its mask to its tables, with warnings of what would make them misleading."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gluflow.assays.synapse_plate import features
from gluflow.assays.synapse_plate.features import (
    AUTOMATIC,
    END_FRAMES,
    Columns,
    correct_bleaching,
    fold,
    resting_curve,
)
from gluflow.assays.synapse_plate.field import Field
from gluflow.assays.synapse_plate.masks import seeks_response
from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.assays.synapse_plate.windows import stimulus_windows
from gluflow.errors import plain
from gluflow.movie import Movie
from gluflow.rois.means import mean_traces
from gluflow.rois.roi import Pixels
from gluflow.rois.segment import keep_regions, region_pixels
from gluflow.timecourses.baselines import noise_sd, noise_sds

_BLACK_SHARE = 0.05
_RESPONSE_SD = 5


# What would make a well's numbers misleading, as warnings.


def doubt_losses(dark: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    """Regions of the mask that are no synapses for a reason that users can mend."""
    if dark.any():
        yield f"{dark.sum()} regions are no brighter than the black level at rest, and are left out."
    if not kept.any() and not dark.all():
        yield "No region passed the temporal threshold. Does the movie begin at rest?"


def doubt_rest(average: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """Frames of the synapses' mean dF/F that count as rest but are not."""
    if recipe.bleaching in AUTOMATIC:
        return
    mean, noise = average[windows].mean(axis=0), noise_sd(average)
    peak, margin = np.ptp(mean), 4 * noise / np.sqrt(len(windows))
    dip = -fold(average, windows, recipe.bleaching).min()
    step = abs(mean[:END_FRAMES].mean() - mean[-END_FRAMES:].mean())
    if dip > 0.1 * peak + margin or step > 0.3 * peak + margin:
        yield "The window does not begin and end at rest, which biases every feature. Check its timing."
    first, last = average[: recipe.baseline_frames], average[-recipe.baseline_frames :]
    rises = {}
    if recipe.bleaching != "autoPWLinFit":
        rises["first"] = np.max(first - np.minimum.accumulate(first))
    if recipe.bleaching == "2expInt":
        rises["last"] = np.ptp(last)
    for end, rise in rises.items():
        if rise > 0.3 * peak + 6 * noise:
            yield (
                f"A response lies within the {end} {len(first)} frames, which count as rest. "
                "Lower `baseline_frames` (Number Average Samples)."
            )


def doubt_f0(raw: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """An F0 from the start of the movie that no longer holds in the windows."""
    lost = 1 - raw[windows[:, :END_FRAMES]].mean() / raw[:END_FRAMES].mean()
    if lost > 0.1 and recipe.bleaching not in ("global", "loadPBProfile", "autoPWLinFit"):
        yield (
            f"Over a tenth of the light is lost before the windows, and {recipe.bleaching} divides by the "
            "starting light, so amplitudes are that much too low. The correction `global` restores them."
        )


def doubt_sizes(labels: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """A region far larger than the rest."""
    sizes_px = np.bincount(labels.ravel())[1:]
    if not recipe.cell_bodies and sizes_px.max() > 5 * np.median(sizes_px):
        yield "A region five times the usual size, perhaps a cell body, counts as a synapse. See the mask."


def doubt_range(field: Field, labels: np.ndarray) -> Iterator[str]:
    """Synapses that reach the camera's ceiling, which shows as one greatest value in many pixels."""
    greatest = np.where(field.faulty, -np.inf, field.projections.maximum)
    ceiling = greatest.max()
    clipped = labels[(greatest == ceiling) & (labels > 0)]
    if ceiling >= 255 and len(clipped) >= (2 if np.log2(ceiling + 1).is_integer() else 30):
        yield (
            f"Synapses saturate the camera (at {plain(ceiling, 6)}), "
            "so amplitudes are too low and decays too slow."
        )


# One analysis of one well, from its mask to its tables.


class Traces(NamedTuple):
    """All are (frames, traces). `averages` holds the synapse, pixel and size-weighted averages of dF/F."""

    labels: np.ndarray
    raw: np.ndarray
    dff: np.ndarray
    raw_pixel_average: np.ndarray
    averages: np.ndarray


class Well(NamedTuple):
    """`responds` says of each average whether its folded peak stands out of the noise."""

    traces: Traces
    folded: np.ndarray
    folded_averages: np.ndarray
    responds: np.ndarray
    summary: dict[str, float]
    synapses: Columns
    partials: Columns
    warnings: list[str]


def measure_well(field: Field, labels: np.ndarray, recipe: Recipe, profile: np.ndarray | None = None) -> Well:
    """Measure the regions that pass the temporal threshold. `profile` holds loadPBProfile's factors."""
    windows, partials = stimulus_windows(recipe, field.movie.shape[0])
    traces, warnings = _select_traces(field, labels, recipe, profile, windows)
    folded, averages = (fold(each, windows, recipe.bleaching) for each in (traces.dff, traces.averages))
    noise = np.array([_folded_noise(y, windows) for y in traces.averages.T])
    responds = averages.max(axis=0) > _RESPONSE_SD * noise
    if traces.labels.any():
        warnings += doubt_rest(traces.averages[:, 0], windows, recipe)
        warnings += doubt_range(field, traces.labels)
        warnings += doubt_sizes(traces.labels, recipe)
        silence = ["No response stands out of the noise in the windows."]
        warnings += doubt_f0(traces.raw, windows, recipe) if responds[0] else silence
    else:
        warnings.insert(0, "No synapses were found.")
    places, rate_hz = features.place_columns(traces.labels), recipe.frame_rate_hz
    summary = features.well_columns(averages, noise, responds, traces.dff, rate_hz)
    synapses = features.synapse_columns(folded, traces.raw[windows].mean(axis=0), places, rate_hz)
    bursts = features.partial_columns(folded, partials, places, rate_hz, recipe.baseline_frames)
    return Well(traces, folded, averages, responds, summary, synapses, bursts, warnings)


def _select_traces(
    field: Field, labels: np.ndarray, recipe: Recipe, profile: np.ndarray | None, windows: np.ndarray
) -> tuple[Traces, list[str]]:
    """The traces of the regions that count as synapses, and why others do not."""
    pixel_average, raw = _black_subtracted(field, labels, recipe.fast_load)
    factors = _factors(pixel_average, recipe, profile)

    def dff_of(traces: np.ndarray) -> np.ndarray:
        return correct_bleaching(traces * factors, recipe.bleaching, recipe.baseline_frames)

    # An F0 that is lost in the noise would give any dF/F at all.
    usable = raw[: recipe.baseline_frames].mean(axis=0) > noise_sds(raw) / 2
    dff, averages = np.full(raw.shape, np.nan), np.full((len(raw), 3), np.nan)
    dff[:, usable], averages[:, 1:2] = dff_of(raw[:, usable]), dff_of(pixel_average[:, None])
    keep = _passes_threshold(dff, recipe)
    warnings = list(doubt_losses(np.isnan(dff[0]), keep))
    if keep.any():
        average = dff_of(raw[:, keep].mean(axis=1, keepdims=True))[:, 0]
        if _is_noise(average, windows, recipe):
            keep[:], warnings = False, []
        else:
            averages[:, 0] = average
            averages[:, 2] = np.average(dff[:, keep], axis=1, weights=np.bincount(labels.ravel())[1:][keep])
    return Traces(keep_regions(labels, keep), raw[:, keep], dff[:, keep], pixel_average, averages), warnings


def _black_subtracted(field: Field, labels: np.ndarray, low_rank: bool) -> tuple[np.ndarray, np.ndarray]:
    """The pixel average and the regions' means, less each frame's mean of the darkest pixels."""
    good = ~field.faulty
    order = np.argsort(np.where(good, field.projections.mean, np.inf), axis=None, kind="stable")
    black = np.zeros(good.shape, bool)
    black.flat[order[: max(1, int(_BLACK_SHARE * good.sum()))]] = True
    regions = [Pixels.from_mask(black), Pixels.from_mask(good), *region_pixels(labels * good)]
    if low_rank:
        images, values, courses = field.low_rank[:3]
        traces = courses * values @ mean_traces(Movie.from_array(images[:, None]), regions)
    else:
        traces = mean_traces(field.movie, regions)
    traces = np.pad(traces, ((0, 0), (0, labels.max() + 2 - len(regions))), constant_values=np.nan)
    return traces[:, 1] - traces[:, 0], traces[:, 2:] - traces[:, :1]


def _factors(pixel_average: np.ndarray, recipe: Recipe, profile: np.ndarray | None) -> np.ndarray | float:
    if recipe.bleaching == "global":
        baseline = resting_curve(pixel_average)
        return baseline[0] / baseline[:, None] if baseline.min() > 0 else np.nan
    return 1.0 if profile is None else profile[:, None]


def _passes_threshold(dff: np.ndarray, recipe: Recipe) -> np.ndarray:
    if recipe.temporal_threshold_dff is not None:
        return dff.max(axis=0) >= recipe.temporal_threshold_dff
    rest = dff[: recipe.baseline_frames]
    return dff.max(axis=0) >= rest.mean(axis=0) + recipe.temporal_threshold_sd * rest.std(axis=0, ddof=1)


def _folded_noise(average: np.ndarray, windows: np.ndarray) -> float:
    return noise_sd(average) / np.sqrt(len(windows))


def _is_noise(average: np.ndarray, windows: np.ndarray, recipe: Recipe) -> bool:
    """Whether regions that were picked for responding show nothing, in the windows or for two frames outside.

    Even noise has a leading vector, and pixels that happen to follow it.
    """
    if recipe.reuse_mask or not seeks_response(recipe) or not recipe.temporal_threshold_sd:
        return False
    evoked = fold(average, windows, recipe.bleaching).max() > _RESPONSE_SD * _folded_noise(average, windows)
    lasting = np.minimum(average[1:], average[:-1]).max() - np.median(average)
    return not evoked and not lasting > _RESPONSE_SD * noise_sd(average)
