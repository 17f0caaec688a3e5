"""One analysis of one well, from its mask to its tables, with warnings of what would make them misleading."""

from collections.abc import Iterator
from dataclasses import replace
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
from gluflow.assays.synapse_plate.masks import follow_motion, seeks_response
from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.assays.synapse_plate.windows import stimulus_windows
from gluflow.movie import Movie
from gluflow.rois.means import mean_traces
from gluflow.rois.roi import Pixels
from gluflow.rois.segment import keep_regions, region_pixels
from gluflow.rois.survey import (
    background_findings,
    motion_findings,
    motion_notes,
    saturated,
    saturation_finding,
)
from gluflow.timecourses.baselines import noise_sd, noise_sds

_BLACK_SHARE = 0.05  # the darkest pixels, whose mean is each frame's black level
_RESPONSE_SD = 5  # empirical; tests/synapse_plate/test_science.py checks it on silent and responding wells
_LEAST_LIGHT_SD = 3  # empirical: the darkest pixels of mere noise lie up to 2 SD below the rest
_LEAST_REPEATED = 0.3  # empirical: the median window's response over the mean one's
_MOST_LEFT = 0.05  # empirical: a response that ends higher, as a share of its peak, is not over

_UNFINISHED = (
    "The response is not over when the movie ends, so F0 is taken from the first frames alone and bleaching "
    "is not corrected. Any bleaching shortens tau."
)

# The columns of `Traces.averages`.
_SYNAPSE_AVERAGE = 0
_PIXEL_AVERAGE = 1
_WEIGHTED_AVERAGE = 2

# Warnings about a well's numbers. Their limits are empirical, and change no number.


def _warn_of_lost_regions(dark: np.ndarray, moved: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    """Regions of the mask that are no synapses for a reason that users can mend."""
    if moved.any():
        yield "Regions that brighten only through motion, such as a twitch at each stimulus, are left out."
    if dark.any():
        yield f"{dark.sum()} regions are no brighter than the black level at rest, and are left out."
    if not kept.any() and not (dark | moved).all():
        yield "No region passed the temporal threshold. Does the movie begin at rest?"


def _warn_of_activity_at_rest(average: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """Frames of the synapses' mean dF/F that count as rest but are not."""
    if recipe.bleaching in AUTOMATIC:
        return
    mean = average[windows].mean(axis=0)
    peak = np.ptp(mean)
    noise = noise_sd(average)
    margin = 4 * noise / np.sqrt(len(windows))
    dip = -fold(average, windows, recipe.bleaching).min()
    step = abs(mean[:END_FRAMES].mean() - mean[-END_FRAMES:].mean())
    if dip > 0.1 * peak + margin or step > 0.3 * peak + margin:
        yield "The window does not begin and end at rest, which biases every feature. Check its timing."
    first = average[: recipe.baseline_frames]
    last = average[-recipe.baseline_frames :]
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


def _warn_of_bleached_f0(raw: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """An F0 from the start of the movie that no longer holds in the windows."""
    lost = 1 - raw[windows[:, :END_FRAMES]].mean() / raw[:END_FRAMES].mean()
    if lost > 0.1 and recipe.bleaching not in ("global", "loadPBProfile", "autoPWLinFit"):
        yield (
            f"Over a tenth of the light is lost before the windows, and {recipe.bleaching} divides by the "
            "starting light, so amplitudes are that much too low. The correction `global` restores them."
        )


def _warn_of_large_region(labels: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """A region far larger than the rest."""
    sizes_px = np.bincount(labels.ravel())[1:]
    if not recipe.cell_bodies and sizes_px.max() > 5 * np.median(sizes_px):
        yield "A region five times the usual size, perhaps a cell body, counts as a synapse. See the mask."


def _warn_of_recording(field: Field, labels: np.ndarray) -> Iterator[str]:
    """Saturation, and a background that is not the black level."""
    regions = region_pixels(labels)
    if saturated(field.survey, regions).any():
        yield saturation_finding(field.survey, "some synapses")
    mean_image = np.where(field.faulty, np.nan, field.projections.mean)
    yield from background_findings(mean_image, regions, mean_image[_black_pixels(field)].mean())


def _warn_of_lone_response(average: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """A response that most windows lack."""
    each = np.array([fold(average, window[None], recipe.bleaching) for window in windows])
    shape = each.mean(axis=0).clip(0)
    shape[shape < shape.max() / 2] = 0
    sizes = each @ shape
    if np.median(sizes) < _LEAST_REPEATED * sizes.mean():
        yield (
            "The response is missing from most windows, so it may be spontaneous activity, of which this "
            "mask finds only a part. For that, use the projection `minis`."
        )


def _warn_of_dimming(pixel_average: np.ndarray, windows: np.ndarray) -> Iterator[str]:
    """An indicator that answers with less light."""
    folded = fold(pixel_average, windows, "linInt")
    trough = int(folded.argmin())
    fall = np.max(np.maximum.accumulate(folded[: trough + 1]) - folded[: trough + 1])
    # Bleaching sags below a line too, but never recovers.
    raw = pixel_average[windows].mean(axis=0)
    recovers = raw[trough:].max() - raw[trough] > fall / 2
    is_clear = -folded[trough] > max(
        2 * _RESPONSE_SD * _folded_noise(pixel_average, windows), 3 * folded.max()
    )
    if is_clear and recovers:
        yield "The fluorescence falls in the windows and recovers. Only responses that rise are measured."


# Measuring a well.


class Traces(NamedTuple):
    """All are (frames, traces). `averages` holds the synapse, pixel and size-weighted averages of dF/F."""

    labels: np.ndarray
    raw: np.ndarray
    dff: np.ndarray
    raw_pixel_average: np.ndarray
    averages: np.ndarray
    ends_at_rest: bool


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
    notes: list[str]


def measure_well(field: Field, labels: np.ndarray, recipe: Recipe, profile: np.ndarray | None = None) -> Well:
    """Measure the regions of a mask that pass the temporal threshold.

    Parameters
    ----------
    field : Field
    labels : (y, x) int ndarray
        The regions, numbered from 1.
    recipe : Recipe
    profile : (n_frames,) ndarray, optional
        The factor for each frame, for the bleach correction `loadPBProfile`.

    Returns
    -------
    Well
        The regions that were kept are numbered anew, in `traces.labels`.

    Raises
    ------
    TrialError
        If the stimulus windows do not fit the movie.

    Notes
    -----
    Most bleach corrections assume that each window begins and ends at rest. Where it does not, every
    feature is biased, and `warnings` says so.
    """
    windows, partial_windows = stimulus_windows(recipe, field.movie.shape[0])
    traces, warnings = _select_traces(field, labels, recipe, profile, windows)
    folded = fold(traces.dff, windows, recipe.bleaching, ends_at_rest=traces.ends_at_rest)
    averages = fold(traces.averages, windows, recipe.bleaching, ends_at_rest=traces.ends_at_rest)
    noise = np.array([_folded_noise(average, windows) for average in traces.averages.T])
    responds = averages.max(axis=0) > _RESPONSE_SD * noise

    if traces.labels.any():
        warnings += _warn_of_recording(field, traces.labels)
        warnings += _warn_of_response(traces, windows, recipe, responds=responds[_SYNAPSE_AVERAGE])
    else:
        warnings = [
            "No synapses were found.",
            *warnings,
            *_warn_of_dimming(traces.raw_pixel_average, windows),
        ]
    warnings += motion_findings(field.survey, "It is corrected unless registration.max_shift_px is 0.")
    notes = [*motion_notes(field.survey), *([] if traces.ends_at_rest else [_UNFINISHED])]

    rate_hz = recipe.frame_rate_hz
    places = features.place_columns(traces.labels)
    folded_raw = traces.raw[windows].mean(axis=0)
    summary = features.well_columns(averages, noise, responds, traces.dff, rate_hz)
    synapses = features.synapse_columns(folded, folded_raw, places, rate_hz)
    partials = features.partial_columns(folded, partial_windows, places, rate_hz, recipe.baseline_frames)
    return Well(traces, folded, averages, responds, summary, synapses, partials, warnings, notes)


def _warn_of_response(
    traces: Traces, windows: np.ndarray, recipe: Recipe, *, responds: bool
) -> Iterator[str]:
    average = traces.averages[:, _SYNAPSE_AVERAGE]
    if traces.ends_at_rest:
        yield from _warn_of_activity_at_rest(average, windows, recipe)
    yield from _warn_of_large_region(traces.labels, recipe)
    if responds:
        yield from _warn_of_bleached_f0(traces.raw, windows, recipe)
        yield from _warn_of_lone_response(average, windows, recipe)
    else:
        yield "No response stands out of the noise in the windows."


def _select_traces(
    field: Field, labels: np.ndarray, recipe: Recipe, profile: np.ndarray | None, windows: np.ndarray
) -> tuple[Traces, list[str]]:
    """The traces of the regions that count as synapses, and why others do not."""
    pixel_average, raw = _black_subtracted(field, labels, recipe.fast_load)
    factors = _factors(pixel_average, recipe, profile)
    moved = follow_motion(field, labels, recipe)
    ends_at_rest = recipe.bleaching != "linInt" or not _outlasts_movie(raw[:, ~moved], windows)
    if not ends_at_rest:
        recipe = replace(recipe, bleaching="none", baseline_frames=_resting_frames(raw[:, ~moved], recipe))

    def dff_of(traces: np.ndarray) -> np.ndarray:
        return correct_bleaching(traces * factors, recipe.bleaching, recipe.baseline_frames)

    # An F0 that is lost in the noise would give any dF/F at all.
    usable = raw[: recipe.baseline_frames].mean(axis=0) > noise_sds(raw) / 2
    dff = np.full(raw.shape, np.nan)
    dff[:, usable] = dff_of(raw[:, usable])
    averages = np.full((len(raw), 3), np.nan)
    if np.median(pixel_average) > _LEAST_LIGHT_SD * noise_sd(pixel_average):  # an empty well has no F0
        averages[:, _PIXEL_AVERAGE] = dff_of(pixel_average[:, None])[:, 0]
    keep = _passes_threshold(dff, recipe) & ~moved
    warnings = list(_warn_of_lost_regions(np.isnan(dff[0]) & ~moved, moved, keep))
    if keep.any():
        # As in S3T, this is the dF/F of the mean trace, not the mean of the dF/F traces.
        average = dff_of(raw[:, keep].mean(axis=1, keepdims=True))[:, 0]
        if _is_noise(average, windows, recipe):
            keep[:] = False
            warnings = warnings[: int(moved.any())]
        else:
            sizes_px = np.bincount(labels.ravel())[1:]
            averages[:, _SYNAPSE_AVERAGE] = average
            averages[:, _WEIGHTED_AVERAGE] = np.average(dff[:, keep], axis=1, weights=sizes_px[keep])
    kept_labels = keep_regions(labels, keep)
    return Traces(kept_labels, raw[:, keep], dff[:, keep], pixel_average, averages, ends_at_rest), warnings


def _outlasts_movie(raw: np.ndarray, windows: np.ndarray) -> bool:
    """Whether a single response, such as pHluorin's, is still falling at the end, and above where it began.

    A line through both ends would then rise, as bleaching never does, and would take off part of the decay.
    """
    whole = raw[:, np.isfinite(raw).all(axis=0)]
    if len(windows) > 1 or not whole.size:
        return False
    y = whole[windows[0]].mean(axis=1)
    n_end = max(END_FRAMES, len(y) // 20)
    peak = int(y.argmax())
    first, last = y[:n_end].mean(), y[-n_end:].mean()
    earlier, later = np.array_split(y[(peak + len(y)) // 2 :], 2)
    is_falling = len(later) > 0 and later.mean() < earlier.mean()
    error = noise_sd(y) * np.sqrt(2 / n_end)
    return bool(is_falling and last - first > max(_MOST_LEFT * (y[peak] - first), 1.5 * error))


def _resting_frames(raw: np.ndarray, recipe: Recipe) -> int:
    """The recipe's resting frames, but none of the response's rise."""
    y = np.nanmean(raw, axis=1)
    first = y[:END_FRAMES].mean()
    rise = int(np.argmax(y > first + 0.2 * (y.max() - first)))
    return max(END_FRAMES, min(recipe.baseline_frames, rise - 1))


def _black_pixels(field: Field) -> np.ndarray:
    good = ~field.faulty
    order = np.argsort(np.where(good, field.projections.mean, np.inf), axis=None, kind="stable")
    black = np.zeros(good.shape, bool)
    black.flat[order[: max(1, int(_BLACK_SHARE * good.sum()))]] = True
    return black


def _black_subtracted(field: Field, labels: np.ndarray, low_rank: bool) -> tuple[np.ndarray, np.ndarray]:
    """The pixel average and the regions' means, less each frame's mean of the darkest pixels."""
    good, black = ~field.faulty, _black_pixels(field)
    regions = [Pixels.from_mask(black), Pixels.from_mask(good), *region_pixels(labels * good)]
    if low_rank:
        images, values, courses = field.low_rank[:3]
        traces = courses * values @ mean_traces(Movie.from_array(images[:, None]), regions)
    else:
        traces = mean_traces(field.movie, regions)
    # If all pixels of the last regions are faulty, those regions have no column yet.
    n_lacking = labels.max() + 2 - len(regions)
    traces = np.pad(traces, ((0, 0), (0, n_lacking)), constant_values=np.nan)
    black_level = traces[:, 0]
    return traces[:, 1] - black_level, traces[:, 2:] - black_level[:, None]


def _factors(pixel_average: np.ndarray, recipe: Recipe, profile: np.ndarray | None) -> np.ndarray | float:
    """What `global` and `loadPBProfile` multiply each frame by; 1 for the other corrections."""
    if recipe.bleaching == "global":
        baseline = resting_curve(pixel_average)
        return baseline[0] / baseline[:, None] if baseline.min() > 0 else np.nan
    return 1.0 if profile is None else profile[:, None]


def _passes_threshold(dff: np.ndarray, recipe: Recipe) -> np.ndarray:
    if recipe.temporal_threshold_dff is not None:
        return dff.max(axis=0) >= recipe.temporal_threshold_dff
    rest = dff[: recipe.baseline_frames]
    threshold = rest.mean(axis=0) + recipe.temporal_threshold_sd * rest.std(axis=0, ddof=1)
    return dff.max(axis=0) >= threshold


def _folded_noise(average: np.ndarray, windows: np.ndarray) -> float:
    return noise_sd(average) / np.sqrt(len(windows))


def _is_noise(average: np.ndarray, windows: np.ndarray, recipe: Recipe) -> bool:
    """Whether regions that were picked for responding show nothing, in the windows or for two frames outside.

    Even noise has a leading vector, and pixels that happen to follow it.
    """
    if recipe.reuse_mask or not seeks_response(recipe) or not recipe.temporal_threshold_sd:
        return False
    evoked = fold(average, windows, recipe.bleaching).max() > _RESPONSE_SD * _folded_noise(average, windows)
    two_frame_peak = np.minimum(average[1:], average[:-1]).max() - np.median(average)
    spontaneous = two_frame_peak > _RESPONSE_SD * noise_sd(average)
    return not evoked and not spontaneous
