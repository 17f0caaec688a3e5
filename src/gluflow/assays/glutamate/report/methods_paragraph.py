"""A methods paragraph for a paper, filled in with what this run did and measured."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

import gluflow
from gluflow.assays.glutamate.exports.source_tables import origins
from gluflow.assays.glutamate.report.facts import origin_of
from gluflow.assays.glutamate.report.trials import TrialDigest
from gluflow.config.root import Settings
from gluflow.errors import plain
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.registration.motion import Excluded
from gluflow.report import parts
from gluflow.report.page import Section, counted

if TYPE_CHECKING:
    from gluflow.assays.glutamate.responses.measure import Method

_ORIGINS = {"estimated": "estimated from the data", "given": "set by the user", "assumed": "assumed"}
_REASONS = {
    Excluded.USER: "excluded by the user",
    Excluded.BLANK: "blank",
    Excluded.FLASH: "lit by stray light",
    Excluded.LOST: "not registered",
    Excluded.MOTION: "out of focus",
}


def methods_section(
    path: ImagingPath,
    digests: Sequence[TrialDigest],
    settings: Settings,
    rejected: np.ndarray,
    method: "Method | None" = None,
) -> Section:
    """Describe the analysis of an imaging path that has frames.

    Parameters
    ----------
    path, digests, settings
        Its results, the registration of each of its trials, and the run's settings.
    rejected : (n_sources,) ndarray of bool
        The sources that the user rejected.
    method
        How its responses were measured, if there were stimuli.
    """
    used = [digest for digest, trial in zip(digests, path.trials, strict=True) if not trial.failure]
    sentences = [
        *_recording(path, len(used)),
        *_registration(used, settings),
        _frames_left_out(path),
        _detector(path, settings),
        *_search(path, settings),
        *_curation(path, rejected),
        *(_traces(settings) if path.n_sources else ()),
        *(_responses(method) if method else ()),
    ]
    intro = "A draft for your paper, with the values of this run. Add how the movies were recorded."
    return Section("Methods", [parts.text(" ".join(sentences))], intro)


def _recording(path: ImagingPath, n_used: int) -> Iterator[str]:
    yield (
        f"We analysed {counted(n_used, 'trial')} ({counted(path.n_frames, 'frame')} at "
        f"{plain(path.details['frame_rate_hz'], 4)} Hz) with gluflow {gluflow.__version__}."
    )
    if n_failed := len(path.trials) - n_used:
        yield f"We left out {counted(n_failed, 'further trial')} that could not be analysed."


def _registration(digests: Sequence[TrialDigest], settings: Settings) -> Iterator[str]:
    n_uncorrected = sum(bool(digest.uncorrected) for digest in digests)
    if settings.registration.max_shift_px == 0 or n_uncorrected == len(digests):
        yield "Motion was not corrected."
        return
    if any(digest.follows_stack for digest in digests):
        but = f", except in {counted(n_uncorrected, 'trial')}, where it was not corrected" * (
            n_uncorrected > 0
        )
        yield f"Motion of the band scan was measured in three dimensions against a reference stack{but}."
        return
    channel = settings.registration.channel
    yield (
        f"Each frame was registered to its trial's mean image{f' in channel {channel}' if channel else ''} "
        "by a rigid, subpixel shift."
    )
    if n_fields := sum(digest.field_px > 0 for digest in digests):
        yield (
            f"In {counted(n_fields, 'trial')}, non-rigid motion within frames was also corrected, by a "
            "smooth displacement field."
        )
    if len(digests) > 1:
        n_bent = sum(digest.bend_px > 0 for digest in digests)
        bent = f", and {counted(n_bent, 'trial')} also by a smooth non-rigid map" if n_bent else ""
        yield f"Trials were aligned to one another by a shift{bent}."


def _frames_left_out(path: ImagingPath) -> str:
    reasons = path.details["discard_reasons"].astype(int)
    n_left_out = int(np.count_nonzero(reasons))
    if not n_left_out:
        return "No frames were left out."
    first_reasons = reasons & -reasons  # the lowest bit, so that a frame with several counts once
    counts = {words: np.count_nonzero(first_reasons == reason) for reason, words in _REASONS.items()}
    listed = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    return f"We left out {counted(n_left_out, 'frame')} ({_percent(n_left_out / path.n_frames)}: {listed})."


def _detector(path: ImagingPath, settings: Settings) -> str:
    def described(name: str, unit: str, if_zero: str) -> str:
        value = np.ravel(path.details[name])[path.activity_channel - 1]
        origin = "estimated" if getattr(settings.extraction, name) is None else "given"
        # An estimate is exactly zero where the data did not settle it.
        return f"was {plain(value, 4)} {unit} ({_ORIGINS[origin]})" if value or origin == "given" else if_zero

    offset = described("detector_offset", "counts", "was assumed to be zero, which the data did not rule out")
    gain = described("detector_gain", "counts per photon", "could not be measured")
    return f"In channel {path.activity_channel}, the detector's offset {offset}, and its gain {gain}."


def _search(path: ImagingPath, settings: Settings) -> Iterator[str]:
    def described(name: str, scale: float, unit: str) -> str:
        return f"{plain(scale * path.details[name])} {unit} ({_ORIGINS[origin_of(name, path, settings)]})"

    rise = f", a rise time of {described('rise_s', 1000, 'ms')}" if path.details["rise_s"] else ""
    yield (
        "Active synapses were detected with a filter matched to a single release, using a decay time of "
        f"{described('decay_s', 1000, 'ms')}{rise} and a Gaussian width (SD) of "
        f"{described('width_px', 1, 'pixels')}."
    )
    yield (
        f"With the false discovery rate for noise set to {_percent(settings.extraction.false_discovery_rate)}"
        f", this gave {counted(int(np.sum(origins(path) == 'found')), 'source')}."
    )


def _curation(path: ImagingPath, rejected: np.ndarray) -> Iterator[str]:
    n_merged, n_added = (int(np.sum(origins(path) == origin)) for origin in ("merged", "added"))
    changes = []
    if n_merged:
        changes.append(f"merged {np.count_nonzero(path.merged_into):,} sources into {n_merged:,}")
    if n_added:
        changes.append(f"added {counted(n_added, 'source')}")
    if rejected.any():
        changes.append(f"rejected {counted(int(rejected.sum()), 'source')}")
    if changes:
        n_kept = np.sum(~rejected & (path.merged_into == 0))
        yield f"On inspection, we {' and '.join(changes)}, which left {n_kept:,}."


def _traces(settings: Settings) -> Iterator[str]:
    yield "The sources' footprints were fitted together to each raw frame by weighted least squares."
    yield (
        "The baseline for dF/F was measured above the detector's offset, and followed changes slower than "
        f"{plain(settings.extraction.baseline_window_s)} s."
    )
    yield (
        "Events were found by deconvolution, and counted if they reached "
        f"{plain(settings.export.event_threshold_sd)} SD of the noise."
    )


def _responses(method: "Method") -> Iterator[str]:
    from gluflow.assays.glutamate.responses.tables import FALSE_DISCOVERY_RATE  # slow, and often not needed

    stimuli = method.stimuli
    if stimuli.are_pulses:
        yield (
            f"Responses to {counted(len(stimuli), 'pulse')} were measured on the least-squares traces, as "
            f"the peaks of jointly fitted transients that decay in {plain(1000 * method.template.decay_s)} "
            f"ms. A response above {plain(method.success_sd)} SD of its noise was a success, and release "
            "probability was the share of successes."
        )
        if stimuli.pulse.max() > 1:
            yield "Ratios between pulses are those of the mean amplitudes, with failures included."
    else:
        baseline = f", minus that in the {plain(method.baseline_s)} s before" if method.baseline_s else ""
        yield (
            f"Responses to {counted(len(stimuli), 'presentation')} were measured on the least-squares "
            f"traces, as the mean dF/F during the stimulus{baseline}."
        )
    if np.isfinite(stimuli.direction_deg).any():
        yield "Preferred angles and selectivity indices came from the vector sums of the mean responses."
    yield (
        "A site was responsive if its trace rose more after the stimuli than after random moments, at a "
        f"false discovery rate of {_percent(FALSE_DISCOVERY_RATE)} (Benjamini and Hochberg 1995)."
    )


def _percent(share: float) -> str:
    return f"{plain(100 * share, 2)}%"
