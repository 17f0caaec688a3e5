"""What may be wrong with the responses to stimuli."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gluflow.assays.glutamate.responses.amplitudes import known_mean, latency_range_s, shorter_gap_s
from gluflow.assays.glutamate.responses.measure import Method, PathResponses, SiteResponses
from gluflow.assays.glutamate.responses.statistics import mean_and_error
from gluflow.assays.glutamate.responses.tables import is_responsive
from gluflow.config.root import Settings
from gluflow.errors import plain
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.report.page import Finding, counted

MOST_MISSING_SHARE = 0.15
MOST_MOVEMENT_WIDTHS = 0.2  # a synapse that is left this far from its footprint loses 1% of its light
MOST_STRAY_SHARE = 0.02  # of a typical source's resting light, and so about the dF/F that it could add
CLEAR_ERRORS = 5.0  # a difference of this many standard errors is no chance
LEAST_POTENCY_THRESHOLDS = 1.6  # a typical release that is nearer to the threshold often falls below it
LEAST_LEFT_SHARE = 0.7  # of the responses, or of the resting light
EARLIEST_LATENCY_FRAMES = -1.4  # a frame that begins before a pulse may show it, but not the one before
MIN_INTERVAL_FRAMES = 1.9
MIN_REPEATS = 4


def response_findings(
    path: ImagingPath, responses: PathResponses, method: Method, settings: Settings
) -> Iterator[Finding]:
    """Yield what is wrong with an imaging path's responses."""
    sites = responses.sources if len(responses.sources.sites) else responses.rois
    yield from _artefacts(path, responses)
    yield from _design(method, settings)
    if not len(sites.sites):
        return
    missing = float(np.median(np.isnan(sites.dff).mean(axis=1)))
    if missing > MOST_MISSING_SHARE:
        yield Finding(
            "Responses",
            f"could not be measured for {missing:.0%} of the stimuli, whose frames are missing or were left "
            "out. Check the trials, and whether the stimulus itself moves the tissue or lights the detector.",
        )
    responsive = np.asarray(is_responsive(sites.p_values).any(axis=1))
    if not responsive.any():
        n_stimuli = len(method.stimuli)
        remedy = "If something should, check their times against the traces."
        if n_stimuli < MIN_REPEATS:
            remedy = f"With only {counted(n_stimuli, 'presentation')}, the test can hardly tell."
        yield Finding("Nothing responds", f"to the stimuli more than by chance. {remedy}")
        return
    yield from _pulses(sites, responsive, method) if method.stimuli.are_pulses else ()
    yield from _running_down(sites, responsive, method)


def response_figures(path: ImagingPath, responses: PathResponses, method: Method) -> dict[str, Any]:
    """Return the figures behind those findings, for `verdict.json`."""
    figures = {
        "presentations": len(responses.stimuli),
        "responsive_sources": int(is_responsive(responses.sources.p_values).any(axis=1).sum()),
        "locked_movement_px": responses.movement_px,
        "stray_light_share": _stray_light(path, responses)[0],
    }
    if responses.stimuli.are_pulses:
        figures |= {"latency_s": method.latency_s, "decay_s": method.template.decay_s}
    return figures


def _stray_light(path: ImagingPath, responses: PathResponses) -> tuple[float, float]:
    """Return how much the dark pixels brighten, and its standard error, over a typical source's light."""
    channel = path.activity_channel - 1
    light = path.mean_image[channel] - np.ravel(path.details["detector_offset"])[channel]
    at_sources = light[*np.rint(path.coords_px).astype(int).T]
    typical = np.nanmedian(at_sources) if path.n_sources else np.nanpercentile(light, 99)
    means, errors, _ = mean_and_error(responses.dark_changes[None] / max(typical, 1e-9))
    return float(means[0]), float(errors[0])


def _artefacts(path: ImagingPath, responses: PathResponses) -> Iterator[Finding]:
    if responses.movement_px > MOST_MOVEMENT_WIDTHS * path.details["width_px"]:
        yield Finding(
            "Movement",
            f"is locked to the stimuli: the tissue shifts by {plain(responses.movement_px, 2)} px with them. "
            "The shift is corrected, but any change of focus with it can pass for a response. "
            "Look for paired bright and dark edges in the response image.",
        )
    share, error = _stray_light(path, responses)
    if abs(share) > max(MOST_STRAY_SHARE, CLEAR_ERRORS * error) and np.isfinite(error):
        yield Finding(
            "Stray light",
            "may be locked to the stimuli: where there is no tissue, the field changes with them by "
            f"{share:.0%} of a typical source's light. Light from a screen or an LED does that, and so does "
            "a responding neuropil. Look at the response image, and shield the objective.",
        )


def _design(method: Method, settings: Settings) -> Iterator[Finding]:
    stimuli = method.stimuli
    if stimuli.are_pulses:
        interval_frames = shorter_gap_s(method.onsets_s, 0 * method.onsets_s) / method.period_s
        if interval_frames < MIN_INTERVAL_FRAMES:
            yield Finding(
                "The pulses",
                f"are only {interval_frames:.1f} frames apart, so their amplitudes cannot be told apart. "
                "List each train as one stimulus with a duration.",
            )
        n_trains = min(np.sum(stimuli.pulse[rows] == 1) for rows in stimuli.conditions.values())
        if n_trains < MIN_REPEATS:
            yield Finding(
                "Release probability",
                f"rests on only {counted(n_trains, 'repeat')} of each pulse. If the pulses are single ones "
                "and not a train, give a table with a column `pulse` that is 1 throughout.",
            )
        return
    if not method.baseline_s:
        yield Finding(
            "The stimuli",
            "leave no pause for a baseline, so responses are measured from F0, which takes up any that "
            "lasts. Differences between stimuli hold, but the amplitudes and indices are uncertain.",
        )
    longest_s = float(stimuli.duration_s.max())
    if longest_s > 0.55 * settings.extraction.baseline_window_s:
        yield Finding(
            "The stimuli",
            f"last up to {plain(longest_s)} s, so the baseline takes up part of each response. "
            f"Set extraction.baseline_window_s to {plain(2 * longest_s)} or more.",
        )


def _pulses(sites: SiteResponses, responsive: np.ndarray, method: Method) -> Iterator[Finding]:
    in_thresholds = (sites.dff / sites.noise_dff / method.success_sd)[responsive]
    potency = np.ma.median(
        np.ma.masked_invalid(known_mean(np.where(in_thresholds > 1, in_thresholds, np.nan)))
    )
    if potency is np.ma.masked or potency < LEAST_POTENCY_THRESHOLDS:
        yield Finding(
            "Successes",
            "barely stand out from the noise, so many are called failures and release probability reads too "
            "low. Mean amplitudes and their ratios are not affected.",
        )
    latency_s = method.template.latency_s
    latest_s = latency_range_s(method.onsets_s, method.period_s)[1]
    if not EARLIEST_LATENCY_FRAMES * method.period_s < latency_s < latest_s:
        yield Finding(
            "The responses",
            f"begin {plain(1000 * abs(latency_s))} ms or more {'before' if latency_s < 0 else 'after'} the "
            "pulses, so their amplitudes may be wrong. Check the stimuli's times, or set stimuli.delay_s.",
        )


def _running_down(sites: SiteResponses, responsive: np.ndarray, method: Method) -> Iterator[Finding]:
    """Look for responses that fade within a condition, and for light that differs between conditions."""
    stimuli = method.stimuli
    pooled_dff, pooled_f0 = (known_mean(values[responsive].T) for values in (sites.dff, sites.f0))
    lights = {}
    for name, rows in stimuli.conditions.items():
        lights[name] = float(known_mean(pooled_f0[rows]))
        firsts = rows[stimuli.pulse[rows] <= 1]
        in_time = pooled_dff[firsts[np.argsort(method.onsets_s[firsts])]]
        n_each = len(in_time) // 3
        if n_each < MIN_REPEATS:
            continue
        (early, late), errors, _ = mean_and_error(np.array([in_time[:n_each], in_time[-n_each:]]))
        if late < LEAST_LEFT_SHARE * early and early - late > CLEAR_ERRORS * np.hypot(*errors):
            yield Finding(
                "The responses",
                f"run down{f' in {name}' if name else ''}: the last third of the stimuli give "
                f"{late / early:.0%} of what the first third gave. If a treatment explains that, give its "
                "trials a condition.",
            )
    dimmest, brightest = (
        min(lights, key=lambda name: lights[name]),
        max(lights, key=lambda name: lights[name]),
    )
    if lights[dimmest] < LEAST_LEFT_SHARE * lights[brightest]:
        yield Finding(
            "The conditions",
            f"differ in resting light: {dimmest} has {lights[dimmest] / lights[brightest]:.0%} of that in "
            f"{brightest}. Bleaching or a change of focus may pass for an effect.",
        )
