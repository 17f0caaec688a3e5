"""Whether a glutamate experiment is good, and if not, which trials are at fault and why."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gluflow.assays.glutamate.report import fit, sources
from gluflow.assays.glutamate.report.facts import origin_of
from gluflow.assays.glutamate.report.fit import about_sources, fit_figures, fit_findings, list_sources
from gluflow.assays.glutamate.report.paths import count_twins
from gluflow.assays.glutamate.report.trials import REASONS, TrialDigest, discarded_shares, trial_keys
from gluflow.config.root import Settings
from gluflow.errors import plain
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.registration.motion import Excluded
from gluflow.registration.template import fill_unseen
from gluflow.report.packing import binned_mean
from gluflow.report.page import Finding, Verdict, counted
from gluflow.rois.roi import name_some

MOST_DISCARDED_SHARE = 0.1
MOST_SATURATED_SHARE = 0.001
MOST_ALTERNATION = 0.02
WORST_PRECISION_PX = 0.5
LEAST_RELATIVE_MATCH = 0.85
LEAST_BRIGHTNESS_LEFT = 0.5
LEAST_DECAY_FRAMES = 1.0
MOST_OFFSET_DOUBT_SHARE = 0.25
MOST_OFFSET_CHANGE_SHARE = 0.1
MOST_MOTION_SHARE = 0.1
# Empirical: the typical false source of the silent `deforming` benchmark has 0.2, and real ones 0.35 or more.
LEAST_RELIABILITY_UNDER_FIELD = 0.27
FEWEST_BAND_FRAMES = 500  # in fewer, a band scan's noise is too poorly known to vouch for its sources
CHANCE_DECAYS = 120  # chance stays below a motion share of this many decays over the recording's length


def judge(paths: Sequence[ImagingPath], findings: Sequence[Finding]) -> Verdict:
    """Sum the findings up; failures come first."""
    trials = [trial for path in paths for trial in path.trials]
    n_used = sum(not trial.failure for trial in trials)
    findings = sorted(findings, key=lambda finding: finding.level != "failed")
    if not n_used:
        return Verdict("failed", "No trial could be analysed.", findings)
    n_sources = counted(sum(int(np.sum(path.merged_into == 0)) for path in paths), "source")
    of_all = counted(len(trials), "trial" if len(paths) == 1 else "recording")
    if n_used < len(trials):
        of_all = f"{n_used} of {of_all}"
    elif len(paths) > 1:
        of_all = f"{len(paths)} imaging paths and {counted(len(paths[0].trials), 'trial')}"
    found = f"{n_sources} in {of_all}."
    if n_twins := sum(map(count_twins, paths)):
        found += f" {n_twins} of them are synapses that a neighbouring plane shows too."
    checks = {f"path{path.number}": fit_figures(path) for path in paths if path.n_frames}
    if not findings:
        return Verdict("good", f"{found} Every check passed.", checks=checks)
    return Verdict("warning", f"{found} {counted(len(findings), 'thing')} to check.", findings, checks=checks)


def trial_findings(
    path: ImagingPath, digests: Sequence[TrialDigest], correlations: np.ndarray
) -> Iterator[Finding]:
    """Yield what is wrong with each trial."""
    yield from _uncorrected(path, digests)
    yield from _faint_under_deformation(path, digests)
    if any(digest.has_superpixels for digest in digests) and 0 < path.n_frames < FEWEST_BAND_FRAMES:
        yield Finding(
            "The recording",
            f"has only {path.n_frames} frames ({plain(path.n_frames / path.details['frame_rate_hz'], 2)} s). "
            "Synapses that released seldom are missed, and a source may rest on one or two events. The ROIs' "
            "traces do not depend on that.",
        )
    matches = [match for match, trial in zip(correlations, path.trials, strict=True) if not trial.failure]
    usual_match = float(np.median(matches)) if matches else np.nan
    keys = trial_keys(path)
    usual_offset = np.ma.median(np.ma.masked_invalid([digest.detector_offset for digest in digests]))
    for index, (trial, digest) in enumerate(zip(path.trials, digests, strict=True)):
        link: dict[str, Any] = {"section": "Motion", "topic": f"trial {path.number}", "keys": [keys[index]]}
        if trial.failure:
            yield Finding(trial.name, f"failed and is left out. {trial.failure}", "failed", **link)
            continue
        messages = [*_discarding(path, index), *_registration(digest)]
        messages += _other_offset(path, digest, usual_offset) if path.n_sources else ()
        if digest.alternation > MOST_ALTERNATION and not path.z_depths.size:  # SLAP2's files say
            messages.append(
                "is bright and dim by turns, frame by frame. If its pages are of two channels or planes, "
                "set acquisition.channels or acquisition.planes."
            )
        if correlations[index] < LEAST_RELATIVE_MATCH * usual_match:
            messages.append(
                f"matches the other trials poorly ({correlations[index]:.2f}, against {usual_match:.2f} as a "
                "rule). The focus or the field may have changed."
            )
        yield from (Finding(trial.name, message, **link) for message in messages)


def _uncorrected(path: ImagingPath, digests: Sequence[TrialDigest]) -> Iterator[Finding]:
    for reason in dict.fromkeys(digest.uncorrected for digest in digests if digest.uncorrected):
        numbers = [str(number) for number, each in enumerate(digests, 1) if each.uncorrected == reason]
        where = "" if len(numbers) == len(path.trials) else f" in trial {name_some(numbers)}"
        yield Finding(
            "Motion",
            f"is not corrected{where}. A band scan has no image to register, and {reason}. Only movement "
            "that superpixels show plainly is allowed for; the rest can pass for release. Put this field's "
            "*DMD<n>*-REFERENCE*.tif beside the data or, if it was still, set registration.max_shift_px=0.",
        )


def _faint_under_deformation(path: ImagingPath, digests: Sequence[TrialDigest]) -> Iterator[Finding]:
    reliability = fit_figures(path)["reliability"] if path.n_sources else np.nan
    if reliability < LEAST_RELIABILITY_UNDER_FIELD and any(digest.field_px > 0 for digest in digests):
        yield Finding(
            "The sources",
            f"are faint (reliability {reliability:.2f}), and the tissue moves within frames. What is left of "
            "such movement makes sources just as faint, so most may be false. Watch their mean events.",
            section=sources.TITLE,
        )


def _discarding(path: ImagingPath, index: int) -> Iterator[str]:
    flags = path.details["discard_reasons"][path.trials[index].frames]
    unasked = float(np.mean((flags != 0) & (flags & int(Excluded.USER) == 0)))
    if unasked > MOST_DISCARDED_SHARE:
        reason = next(reason for reason in discarded_shares(path, index) if reason != Excluded.USER)
        yield f"lost {unasked:.0%} of its frames, mostly as {REASONS[reason]}."


def _registration(digest: TrialDigest) -> Iterator[str]:
    if digest.saturated_share > MOST_SATURATED_SHARE:
        yield f"is saturated in {digest.saturated_share:.1%} of its samples, so large events read too small."
    if digest.precision_px > WORST_PRECISION_PX:
        yield f"is too dim to register well: its shifts are uncertain by {digest.precision_px:.2f} px."


def path_findings(
    path: ImagingPath, columns: Mapping[str, np.ndarray], settings: Settings
) -> Iterator[Finding]:
    """Yield what is wrong with an imaging path as a whole, given its table of sources."""
    yield from (Finding("ROIs", warning, section="ROIs") for warning in path.details.get("warnings", ()))
    if not path.n_frames:
        return
    if not np.isfinite(path.activity_image).any():
        yield Finding(
            "Nothing was searched:",
            "the recording is too short, or your ROIs leave no bright tissue in which to seek sources.",
            section=sources.TITLE,
        )
    elif not path.n_sources:
        yield Finding(
            "No sources",
            "were found. If release is expected, check extraction.activity_channel and the activity image."
            + _sensitivity(path),
            section=sources.TITLE,
        )
    else:
        yield from shown_in(fit.TITLE, fit_findings(path))
        yield from _following_motion(path, columns)
        yield from shown_in("Estimates", _kinetics(path, settings))
        yield from shown_in("Estimates", _offset(path)) if settings.extraction.detector_offset is None else ()
    if n_low := int(np.count_nonzero(columns["low_baseline_share"] > 0)):
        yield Finding(
            "The baseline",
            f"of {counted(n_low, 'source')} comes too near zero to divide by, and dF/F is missing there. "
            "Check extraction.detector_offset.",
            **about_sources(columns["low_baseline_share"] > 0),
        )
    yield from shown_in("Motion", _bleaching(path))


def shown_in(section: str, findings: Iterable[Finding]) -> list[Finding]:
    """Link those findings to a section that name none of their own."""
    return [replace(finding, section=finding.section or section) for finding in findings]


def _sensitivity(path: ImagingPath) -> str:
    if "plane" in path.details:  # so that all empty planes share one finding
        return " Each path's tests of the fit show how small a release would have been found."
    smallest_dff = fit_figures(path)["smallest_found_dff"]
    return f" Added releases were found from a dF/F of {plain(smallest_dff, 2)}." if smallest_dff > 0 else ""


def _following_motion(path: ImagingPath, columns: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    by_chance = CHANCE_DECAYS * path.details["decay_s"] / np.maximum(columns["seen_s"], 1e-9)
    following = columns["motion_share"] > np.maximum(MOST_MOTION_SHARE, by_chance)
    if following.any():
        yield Finding(
            "Motion",
            f"explains much of the activity of {list_sources(following)}. Tissue that "
            "slides over flyback lines or a spot of stray light does that. Set acquisition.flyback_lines, "
            "draw an exclusion, or reject them.",
            **about_sources(following),
        )


def _kinetics(path: ImagingPath, settings: Settings) -> Iterator[Finding]:
    decay_s = path.details["decay_s"]
    if origin_of("decay_s", path, settings) == "assumed":
        message = (
            f"could not be measured, so events rest on an assumed {plain(decay_s)} s. Set extraction.decay_s."
        )
        yield Finding("The indicator's decay", message)
    elif (n_frames := decay_s * path.details["frame_rate_hz"]) < LEAST_DECAY_FRAMES:
        yield Finding(
            "The frame rate", f"is low: a transient decays in {n_frames:.1f} frames, so peaks are missed."
        )


def _offset(path: ImagingPath) -> Iterator[Finding]:
    if "detector_offset_doubt" not in path.details:
        return
    doubt = np.ravel(path.details["detector_offset_doubt"])[path.activity_channel - 1]
    light = _typical_light(path)
    if doubt > MOST_OFFSET_DOUBT_SHARE * light:
        yield Finding(
            "The detector's offset",
            f"is uncertain by {plain(doubt)} counts, against {plain(light)} of light at a typical source, "
            "and so is the size of dF/F. Set extraction.detector_offset from a recording without light.",
        )


def _other_offset(path: ImagingPath, digest: TrialDigest, usual: float) -> Iterator[str]:
    change, light = digest.detector_offset - usual, _typical_light(path)
    if abs(change) > MOST_OFFSET_CHANGE_SHARE * light + 2 * digest.detector_offset_doubt:
        yield (
            f"has a detector offset {'+' * bool(change > 0)}{plain(change)} counts from the other "
            f"trials', against {plain(light)} of light at a typical source. "
            "Its F0 is off by as much: analyse it apart."
        )


def _typical_light(path: ImagingPath) -> float:
    channel, (y, x) = path.activity_channel - 1, np.rint(path.coords_px).astype(int).T
    light = fill_unseen(path.mean_image[channel])[y, x]  # a source's centre may lie just outside a small ROI
    return np.median(light) - np.ravel(path.details["detector_offset"])[channel]


def _bleaching(path: ImagingPath) -> Iterator[Finding]:
    trace = path.global_f[path.activity_channel - 1][~path.discarded]
    if len(trace):
        first, last = binned_mean(trace, 10)[1][[0, -1]]
        if first > 0 and last < LEAST_BRIGHTNESS_LEFT * first:
            yield Finding(
                "The field", f"dims to {last / first:.0%} of its first brightness, by bleaching or drift."
            )
