"""One analysis of one well, from its mask to its tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gluflow.assays.synapse_plate import bleaching, features
from gluflow.assays.synapse_plate.features import Columns
from gluflow.assays.synapse_plate.masks import Field
from gluflow.assays.synapse_plate.windows import stimulus_windows
from gluflow.rois.means import mean_traces
from gluflow.rois.segment import keep_regions, region_pixels
from gluflow.settings.synapse_plate import Recipe
from gluflow.traces.baselines import noise_sd
from gluflow.values.roi import Pixels

_BLACK_SHARE = 0.05
_AUTOMATIC = ("auto2expInt", "autoLinInt")


class Well(NamedTuple):
    """Traces are (frames, synapses). `averages` holds the synapse, pixel and size-weighted averages."""

    labels: np.ndarray
    raw: np.ndarray
    dff: np.ndarray
    folded: np.ndarray
    raw_pixel_average: np.ndarray
    averages: np.ndarray
    folded_averages: np.ndarray
    summary: dict[str, float]
    synapses: Columns
    partials: Columns
    warnings: list[str]


def measure_well(field: Field, labels: np.ndarray, recipe: Recipe, profile: np.ndarray | None = None) -> Well:
    """Measure the regions that pass the temporal threshold. `profile` holds loadPBProfile's factors."""
    windows, partials = stimulus_windows(recipe, field.movie.shape[0])
    rate_hz = recipe.frame_rate_hz
    pixel_average, raw = _black_subtracted(field, labels)
    factors = _factors(pixel_average, recipe, profile)

    def dff_of(traces: np.ndarray) -> np.ndarray:
        return bleaching.correct_bleaching(traces * factors, recipe.bleaching, recipe.baseline_frames)

    # An F0 that is lost in the noise would give any dF/F at all.
    usable = np.array([y[: recipe.baseline_frames].mean() > noise_sd(y) / 2 for y in raw.T], bool)
    dff = np.full(raw.shape, np.nan)
    dff[:, usable] = dff_of(raw[:, usable])
    n_dark, keep = int(np.isnan(dff[0]).sum()), _responds(dff, recipe)
    labels, raw, dff = keep_regions(labels, keep), raw[:, keep], dff[:, keep]
    places = features.place_columns(labels)
    averages = np.full((len(raw), 3), np.nan)
    averages[:, 1:2] = dff_of(pixel_average[:, None])
    if keep.any():
        averages[:, :1] = dff_of(raw.mean(axis=1, keepdims=True))
        averages[:, 2] = np.average(dff, axis=1, weights=places["synapseSize"])
    folded, folded_averages = fold(dff, windows, recipe), fold(averages, windows, recipe)
    summary = features.well_columns(folded_averages, dff, rate_hz)
    if summary["peakAmp"] > 5 * (noise := noise_sd(averages[:, 0]) / np.sqrt(len(windows))):
        warnings = [*_doubt_windows(averages[:, 0], windows, recipe, noise), *_doubt_f0(raw, windows, recipe)]
    else:
        summary["error"] = 1
        warnings = ["No response stands out of the noise." if keep.any() else "No synapses were found."]
    if n_dark:
        warnings.append(f"{n_dark} regions are no brighter than the black level at rest, and are left out.")
    return Well(
        *(labels, raw, dff, folded, pixel_average, averages, folded_averages),
        summary,
        features.synapse_columns(folded, raw[windows].mean(axis=0), places, rate_hz),
        features.partial_columns(folded, partials, places, rate_hz, recipe.baseline_frames),
        warnings,
    )


def fold(dff: np.ndarray, windows: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Average the windows, and bring both ends to zero unless the baseline was found automatically."""
    mean = dff[windows].mean(axis=0)
    return mean if recipe.bleaching in _AUTOMATIC else mean - bleaching.line_through_ends(mean)


def _black_subtracted(field: Field, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixel average and the regions' means, less each frame's mean of the darkest pixels."""
    good = ~field.faulty
    order = np.argsort(np.where(good, field.projections.mean, np.inf), axis=None, kind="stable")
    black = np.zeros(good.shape, bool)
    black.flat[order[: max(1, int(_BLACK_SHARE * good.sum()))]] = True
    regions = region_pixels(labels * good)
    traces = mean_traces(field.movie, [Pixels.from_mask(black), Pixels.from_mask(good), *regions])
    traces = np.pad(traces, ((0, 0), (0, labels.max() - len(regions))), constant_values=np.nan)
    return traces[:, 1] - traces[:, 0], traces[:, 2:] - traces[:, :1]


def _factors(pixel_average: np.ndarray, recipe: Recipe, profile: np.ndarray | None) -> np.ndarray | float:
    if recipe.bleaching == "global":
        baseline = bleaching.resting_curve(pixel_average)
        return baseline[0] / baseline[:, None] if baseline.min() > 0 else np.nan
    return 1.0 if profile is None else profile[:, None]


def _responds(dff: np.ndarray, recipe: Recipe) -> np.ndarray:
    if recipe.temporal_threshold_dff is not None:
        return dff.max(axis=0) >= recipe.temporal_threshold_dff
    rest = dff[: recipe.baseline_frames]
    return dff.max(axis=0) >= rest.mean(axis=0) + recipe.temporal_threshold_sd * rest.std(axis=0, ddof=1)


def _doubt_windows(average: np.ndarray, windows: np.ndarray, recipe: Recipe, noise: float) -> Iterator[str]:
    """Frames that count as rest but are not. `noise` is the folded average's."""
    folded, peak = fold(average, windows, recipe), np.ptp(average[windows].mean(axis=0))
    first, last = (average[windows[:, end]].mean() for end in (slice(3), slice(-3, None)))
    restless = -folded.min() > 0.1 * peak + 4 * noise or abs(first - last) > 0.3 * peak + 4 * noise
    if restless and recipe.bleaching not in _AUTOMATIC:
        yield "The window does not begin and end at rest, which biases every feature. Check its timing."
    rest = average[: recipe.baseline_frames]
    matters = recipe.bleaching not in (*_AUTOMATIC, "autoPWLinFit")
    if matters and np.max(rest - np.minimum.accumulate(rest)) > 0.3 * peak + 6 * noise_sd(average):
        yield (
            f"A response lies within the first {len(rest)} frames, which count as rest. "
            "Lower `baseline_frames` (Number Average Samples)."
        )


def _doubt_f0(raw: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    lost = 1 - raw[windows[:, :3]].mean() / raw[:3].mean()
    if lost > 0.1 and recipe.bleaching not in ("global", "loadPBProfile", "autoPWLinFit"):
        yield (
            f"Over a tenth of the light is lost before the windows, and {recipe.bleaching} divides by the "
            "starting light, so amplitudes are that much too low. The correction `global` restores them."
        )
