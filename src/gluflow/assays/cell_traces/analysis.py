"""One edited movie, from its summary images to its cells' baselines, bleaching and cross-correlation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gluflow.assays.cell_traces.cells import edit_cells, part_cells, segment_cells
from gluflow.assays.cell_traces.settings import CellTracesSettings
from gluflow.errors import TrialError
from gluflow.movie import Movie
from gluflow.rois.masks import searchable, union
from gluflow.rois.means import mean_traces, median_image, project
from gluflow.rois.roi import Pixels, Roi, name_chosen, name_some, with_distinct_labels
from gluflow.rois.segment import darkest_region
from gluflow.rois.survey import background_findings
from gluflow.timecourses.baselines import (
    Fit,
    Lasting,
    delta_f_over_f,
    exponential_baseline,
    fit_each,
    lasting_rise,
    line_baseline,
    moving_mean,
    noise_sds,
    polynomial_baseline,
    resting_baseline,
)
from gluflow.timecourses.kinetics import fit_exponential

# From the Calcium Analysis App, "the app" below.
FIRST_FRAMES = 5  # from which cMin and cMax are taken
BACKGROUND_QUANTILE = 0.98  # of the mean image, in a drawn background region

# Empirical limits for warnings; they change no number.
MIN_ACTIVE_SD = 6  # an ROI is active if its peak is this many noise SDs high
MAX_PEAK_BIAS = 0.05  # of the peak dF/F0 under one baseline, against that under the resting one
MAX_BASELINE_CHANGE = 0.1  # through the movie, that a long response may hide
MAX_RESPONSE_SHARE = 0.4  # of the movie: under a longer response the bleaching is not seen
MAX_BACKGROUND_CHANGE = 0.05  # of a typical cell's light

# Baselines, bleaching and cross-correlation. Traces are (frames, ROIs).


class Normalised(NamedTuple):
    """Baselines and dF/F0 by kind, without the background. Rates are per frame, and negative for a decay."""

    fits: dict[str, np.ndarray]
    dff: dict[str, np.ndarray]
    average_fit: np.ndarray
    rate: float
    resting_rate: float
    lasting: list[Lasting | None]  # for each ROI, a rise before which its resting baseline was taken


def normalise(traces: np.ndarray, background: float, *, at_rest: bool = False) -> Normalised:
    """Fit every kind of baseline, and compute dF/F0 against each.

    Parameters
    ----------
    traces : (n_frames, n_rois) ndarray
        Raw fluorescence.
    background : float
        In the same units.
    at_rest : bool
        Fit only the frames in which an ROI rests. The app fits all frames, activity included, and lays the
        adapted baseline under the deepest dip of the noise.

    Returns
    -------
    Normalised
        dF/F0 is NaN for an ROI whose baseline is anywhere zero or below.
    """
    fluorescence = traces - background
    frames = np.arange(len(traces))

    def fit_all(fit: Fit, *, at_rest: bool) -> np.ndarray:
        if at_rest:
            return fit_each(fluorescence, lambda y: resting_baseline(y, fit))
        return fit_each(fluorescence, lambda y: fit(y, np.isfinite(y)))

    resting = fit_all(exponential_baseline, at_rest=True)
    lasting = [lasting_rise(y) for y in fluorescence.T]
    for column, rise in enumerate(lasting):
        if rise:
            resting[:, column] = rise.level
    resting_bleaching = fit_exponential(average_trace(resting), offset=False)
    bleaching = resting_bleaching if at_rest else fit_exponential(average_trace(fluorescence), offset=False)
    decay = np.exp(np.maximum(bleaching.rates[0] * frames, -100))  # never zero, to divide by

    def adapted_baseline(y: np.ndarray, use: np.ndarray) -> np.ndarray:
        """The decay that all ROIs share, scaled to one of them."""
        unbleached = y / decay
        scale = polynomial_baseline(unbleached, 0, use) if at_rest else np.fmin.reduce(unbleached)
        return decay * scale

    fits = {
        "linear": fit_all(line_baseline, at_rest=at_rest),
        "exponential": resting if at_rest else fit_all(exponential_baseline, at_rest=False),
        "adapted": fit_all(adapted_baseline, at_rest=at_rest),
        "resting": resting,
    }
    dff = {"background": delta_f_over_f(traces, background)[0]}
    for kind, fit in fits.items():
        dff[kind], _ = delta_f_over_f(fluorescence, fit)
    return Normalised(fits, dff, bleaching(frames), bleaching.rates[0], resting_bleaching.rates[0], lasting)


def biased_baselines(normalised: Normalised) -> dict[str, float]:
    """The baselines that bias the typical ROI's peak dF/F0 against the resting one, and by what share."""
    resting_peaks = np.fmax.reduce(normalised.dff["resting"], axis=0)
    active = resting_peaks > MIN_ACTIVE_SD * noise_sds(normalised.dff["resting"]) + 1e-6
    biases = {}
    for kind in normalised.fits:
        peaks = np.fmax.reduce(normalised.dff[kind], axis=0)
        ratios = peaks[active] / resting_peaks[active]
        bias = np.nanmedian(ratios) - 1 if np.isfinite(ratios).any() else 0
        if abs(bias) > MAX_PEAK_BIAS:
            biases[kind] = float(bias)
    return biases


def average_trace(traces: np.ndarray) -> np.ndarray:
    """The unweighted mean of the traces that lack no frame."""
    whole = np.isfinite(traces).all(axis=0)
    return traces[:, whole].mean(axis=1) if whole.any() else np.full(len(traces), np.nan)


def correlate(traces: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """For each (source, target): the sum of source(t + lag)·target(t), and Pearson's r over those frames."""
    overlap = max(len(traces) - abs(lag), 0)
    if overlap < 2:
        return np.full((traces.shape[1],) * 2, np.nan), np.full((traces.shape[1],) * 2, np.nan)
    source = traces[max(lag, 0) :][:overlap]
    target = traces[max(-lag, 0) :][:overlap]
    sums = source.T @ target
    covariance = sums / overlap - np.outer(source.mean(axis=0), target.mean(axis=0))
    r = covariance / np.outer(_sd_unless_flat(source), _sd_unless_flat(target))
    return sums, np.clip(r, -1, 1)


def _sd_unless_flat(traces: np.ndarray) -> np.ndarray:
    sd = traces.std(axis=0)
    return np.where(sd > 1e-9, sd, np.nan)


def best_lags(traces: np.ndarray, max_lag: int) -> tuple[np.ndarray, np.ndarray]:
    """For each (source, target): the lag with the highest r, positive if the source follows, and that r."""
    _, best = correlate(traces, 0)
    lags = np.zeros(best.shape)
    for lag in range(1, max_lag + 1):
        _, forward = correlate(traces, lag)
        # The opposite lag is the same with source and target swapped.
        for signed_lag, r in ((lag, forward), (-lag, forward.T)):
            better = r > best
            lags[better] = signed_lag
            best[better] = r[better]
    return np.where(np.isnan(best), np.nan, lags), best


# One edited movie, from its summary images to its cells' traces.


@dataclass(frozen=True)
class Cells:
    """What a movie shows. `images` are NaN where any frame lacks the pixel; `limits` are cMin, cMax."""

    images: dict[str, np.ndarray]
    limits: tuple[float, float]
    background: float
    rois: list[Roi]
    stimulus: list[Roi]
    traces: np.ndarray  # (frames, ROIs), raw
    field_trace: np.ndarray
    normalised: Normalised
    findings: list[str]
    notes: list[str]


def analyse(
    movie: Movie, drawn: Sequence[Roi], settings: CellTracesSettings, frame: int | None = None
) -> Cells:
    """Find a movie's cells, and measure their traces and dF/F0.

    Parameters
    ----------
    movie : Movie
        Of one channel, already cropped and with its bad frames substituted.
    drawn : sequence of Roi
        The user's drawings. Plain ROIs replace the segmentation; the other roles edit it, or mark the
        background or a stimulus site.
    settings : CellTracesSettings
    frame : int, optional
        A frame to segment, from 0, in place of a summary image.

    Returns
    -------
    Cells
        Its `findings` warn of what would make the numbers misleading.

    Raises
    ------
    TrialError
        If every pixel is missing in some frame.
    """
    images = _summary_images(movie, frame)
    seen = np.isfinite(images["mean"])
    found, doubts = _segmented(images, drawn, settings)
    found, n_parted = part_cells(movie, found, images["mean"], settings)
    rois, scraps = edit_cells(found, drawn, settings.min_size_px)
    rois = with_distinct_labels(rois)
    first_frames = movie.read(0, min(FIRST_FRAMES, movie.shape[0]))[:, 0, seen]
    c_min, c_max = np.quantile(first_frames.astype(float), [0.5, 0.99])
    background, background_notes = _background(images["mean"], drawn, settings.background, c_min)
    regions = [roi.pixels for roi in rois]
    means = mean_traces(movie, [*map(Pixels.from_mask, (seen, darkest_region(images["mean"]))), *regions])
    field_trace, dark_trace, traces = means[:, 0], means[:, 1], means[:, 2:]
    stimulus = [roi for roi in drawn if roi.role == "stimulus"]
    normalised = normalise(traces, background, at_rest=settings.fit_at_rest)
    findings = [
        *doubts,
        *background_notes,
        *_roi_findings(rois, traces, scraps),
        *_baseline_findings(rois, traces, normalised),
        *_response_findings(rois, traces - background, normalised),
        *background_findings(images["mean"], regions, background),
        *_changing_background(dark_trace, normalised),
    ]
    # The app's baselines are biased in any active cell, which matters only if one of them is chosen.
    notes = list(_notes(rois, normalised, n_parted))
    is_biased = settings.baseline in biased_baselines(normalised)
    (findings if is_biased else notes).extend(_baseline_biases(normalised))
    return Cells(
        images, (c_min, c_max), background, rois, stimulus, traces, field_trace, normalised, findings, notes
    )


def _summary_images(movie: Movie, frame: int | None) -> dict[str, np.ndarray]:
    projections = project(movie)
    seen = projections.n_frames == movie.shape[0]
    if not seen.any():
        raise TrialError("no pixel holds a number in every frame")
    images = {"mean": projections.mean, "median": median_image(movie, projections), "sd": projections.sd}
    if frame is not None:
        images["frame"] = movie.read(frame, frame + 1)[0, 0].astype(float)
    return {name: np.where(seen, image, np.nan) for name, image in images.items()}


def _segmented(
    images: dict[str, np.ndarray], drawn: Sequence[Roi], settings: CellTracesSettings
) -> tuple[np.ndarray, list[str]]:
    """The cells' mask, and a note if it is not of the usual image."""
    shape = images["mean"].shape
    name = "frame" if "frame" in images else settings.image
    if any(roi.role in ("roi", "soma") for roi in drawn):
        return np.zeros(shape, bool), []
    allowed = searchable([roi for roi in drawn if roi.role == "search"], shape)
    found = segment_cells(images.get(name, images["mean"]), settings) & allowed
    if found.any() or name != "auto" or settings.limits:
        return found, []
    found = segment_cells(images["sd"], settings) & allowed
    return found, ["The mean image shows no cell, so the SD image was segmented."] if found.any() else []


def _background(
    mean_image: np.ndarray, drawn: Sequence[Roi], given: float | None, c_min: float
) -> tuple[float, list[str]]:
    """The background, and a note if a drawn one cannot be used."""
    if given is not None:
        return given, []
    region = union((roi for roi in drawn if roi.role == "background"), mean_image.shape)
    values = mean_image[region & np.isfinite(mean_image)]
    if values.size:
        return float(np.quantile(values, BACKGROUND_QUANTILE, method="hazen")), []  # MATLAB's quantile
    note = "The drawn background leaves the field of view, so the median of the first frames is used."
    return float(c_min), [note] if region.any() else []


def unusable_baselines(normalised: Normalised) -> list[str]:
    """For each ROI, the baselines that give it no dF/F0."""
    kinds = np.array(list(normalised.dff))
    lacking = np.array([np.isnan(dff).all(axis=0) for dff in normalised.dff.values()])  # (kinds, ROIs)
    return [" ".join(kinds[of_roi]) for of_roi in lacking.T]


def _roi_findings(rois: list[Roi], traces: np.ndarray, scraps: int) -> Iterator[str]:
    if not rois:
        yield "No ROI was found. Try a lower cell_traces.min_size_px, give limits, or draw ROIs."
    if scraps:
        yield f"The edits left {scraps} piece(s) under cell_traces.min_size_px, which were dropped."
    if (missing := np.isnan(traces).any(axis=0)).any():
        names = name_chosen(rois, missing)
        yield f"ROI {names}: some pixels leave the field of view, and those frames are NaN."
    if strips := [roi.label for roi in rois if _is_strip(roi)]:
        yield (
            f"ROI {name_some(strips)}: as tall as the image, like the beam's flyback. If so, set "
            "cell_traces.crop_left_px or crop_right_px."
        )


def _is_strip(roi: Roi) -> bool:
    height, width = roi.pixels.patch.shape
    return height > max(4 * width, 0.9 * roi.shape[0])


def _baseline_findings(rois: list[Roi], traces: np.ndarray, normalised: Normalised) -> Iterator[str]:
    unusable = unusable_baselines(normalised)
    if kinds := ", ".join(dict.fromkeys(" ".join(unusable).split())):
        names = name_chosen(rois, np.array(unusable) != "")
        yield (
            f"ROI {names}: a baseline ({kinds}) is at or below zero, so that dF/F0 is NaN. "
            "Check the background, or set cell_traces.background to the detector's offset."
        )
    lowest = normalised.fits["resting"].min(axis=0)
    faint = (lowest > 0) & (lowest < noise_sds(traces))
    if faint.any():
        yield (
            f"ROI {name_chosen(rois, faint)}: the baseline is barely above the background, so the scale of "
            "dF/F0 is unreliable. Use the background baseline."
        )


def _baseline_biases(normalised: Normalised) -> Iterator[str]:
    if biases := ", ".join(f"{kind} {bias:+.0%}" for kind, bias in biased_baselines(normalised).items()):
        yield (
            f"Peak dF/F0 depends on the baseline: {biases} against the resting one. Look at the fits, "
            "and see cell_traces.fit_at_rest."
        )
    resting = normalised.resting_rate
    negligible_rate = 0.02 / len(normalised.average_fit)  # loses 2% over the whole movie
    if abs(normalised.rate - resting) > max(0.1 * abs(resting), negligible_rate):
        yield (
            "Activity distorts the bleaching rate: it differs by over 10% from that of the resting frames. "
            "Use the resting rate, or set cell_traces.fit_at_rest."
        )


def _notes(rois: list[Roi], normalised: Normalised, n_parted: int) -> Iterator[str]:
    if n_parted:
        yield f"Touching cells were parted, which gave {n_parted} more ROI(s). Look at their outlines."
    if (steps := np.array([bool(rise and not rise.is_gradual) for rise in normalised.lasting])).any():
        yield (
            f"ROI {name_chosen(rois, steps)}: a sustained response outlasts the movie, so the resting "
            "baseline is the level before it. The other baselines turn it into a transient."
        )


def _response_findings(rois: list[Roi], fluorescence: np.ndarray, normalised: Normalised) -> Iterator[str]:
    """Slow changes that may be either a response or the baseline's."""
    if (ramps := np.array([bool(rise and rise.is_gradual) for rise in normalised.lasting])).any():
        yield (
            f"ROI {name_chosen(rois, ramps)}: the fluorescence climbs throughout, from a sustained "
            "response or a drift of focus. The resting baseline keeps that rise; the linear one removes it."
        )
    columns = zip(fluorescence.T, normalised.fits["resting"].T, normalised.lasting, strict=True)
    if (bleached := np.array([_hides_bleaching(*column) for column in columns])).any():
        yield (
            f"ROI {name_chosen(rois, bleached)}: a sustained response and bleaching cannot be told apart, so "
            "the response may seem smaller and shorter than it is. Look at the raw traces."
        )


def _hides_bleaching(y: np.ndarray, baseline: np.ndarray, rise: Lasting | None) -> bool:
    """Whether a trace bleaches before a lasting rise, or its baseline falls under a long response."""
    if not np.isfinite(y + baseline).all() or baseline.min() <= 0:
        return False
    noise = noise_sds(y[:, None])[0]
    if rise:
        first, second = np.array_split(y[: rise.n_resting], 2)
        fall = np.median(first) - np.median(second)
        is_sure = fall > MIN_ACTIVE_SD * noise / np.sqrt(len(second))
        return bool(is_sure and fall * len(y) / len(first) > MAX_BASELINE_CHANGE * rise.level)
    excess = moving_mean(y - baseline, 5)
    is_active = excess > np.maximum(2 * noise, MAX_BASELINE_CHANGE * baseline)
    longest = np.diff(np.flatnonzero(np.r_[True, ~is_active, True])).max() - 1
    return bool(
        longest > MAX_RESPONSE_SHARE * len(y) and baseline[-1] < (1 - MAX_BASELINE_CHANGE) * baseline[0]
    )


def _changing_background(dark: np.ndarray, normalised: Normalised) -> Iterator[str]:
    """A background that fades or grows, which one constant does not take off."""
    light = normalised.fits["resting"][-1]
    first, *_, last = np.array_split(dark, min(5, len(dark) + 1))
    if (light > 0).any() and len(last):
        share = (np.median(last) - np.median(first)) / np.median(light[light > 0])
        if abs(share) > MAX_BACKGROUND_CHANGE:
            yield (
                f"The background changes through the movie, as in bleaching, by {share:+.0%} of a cell's "
                "light. It is taken as constant, so late values of dF/F0 are off by as much."
            )


def roi_table(cells: Cells, size_um: float, left_px: int) -> dict[str, list]:
    """One row an ROI, in the order of the traces' columns. `x` counts the cropped columns too."""
    centroids = np.array([roi.centroid_px for roi in cells.rois]).reshape(-1, 2)
    distances = [np.hypot(*(centroids - site.centroid_px).T) for site in cells.stimulus]
    distance_px = np.min(distances, axis=0) if distances else np.full(len(centroids), np.nan)
    return {
        "label": [roi.label for roi in cells.rois],
        "column": list(range(1, len(centroids) + 1)),
        "area_px": [roi.pixels.count for roi in cells.rois],
        "area_um2": [roi.pixels.count * size_um**2 for roi in cells.rois],
        "y": centroids[:, 0].tolist(),
        "x": (centroids[:, 1] + left_px).tolist(),
        "distance_px": distance_px.tolist(),
        "distance_um": (distance_px * size_um).tolist(),
        "first_f": cells.traces[0].tolist(),
        "last_f": cells.traces[-1].tolist(),
        "baselines_not_positive": unusable_baselines(cells.normalised),
    }


def correlations(cells: Cells, settings: CellTracesSettings) -> dict[str, np.ndarray]:
    """(source, target) matrices of the chosen dF/F0, by the name of their column in the table."""
    dff = cells.normalised.dff[settings.baseline]
    lag = settings.lag_frames
    matrices = {}
    for name, shift in (("minus_lag", -lag), ("no_lag", 0), ("plus_lag", lag)):
        matrices[f"sum_{name}"], matrices[f"r_{name}"] = correlate(dff, shift)
    max_lag = min(settings.max_lag_frames, len(dff) // 4)
    matrices["best_lag_frames"], matrices["best_r"] = best_lags(dff, max_lag)
    return matrices
