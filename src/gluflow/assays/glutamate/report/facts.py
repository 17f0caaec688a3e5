"""The figures at the top of the report, and what was estimated of the detector and the indicator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gluflow.assays.glutamate.report.trials import TrialDigest
from gluflow.config.root import Settings
from gluflow.errors import plain
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.report import parts
from gluflow.report.page import Section

_INDICATOR = {"decay_s": "Decay (s)", "rise_s": "Rise (s)", "width_px": "Synapse width, SD (px)"}
_DETECTOR = {
    "detector_offset": "Detector offset (counts)",
    "detector_offset_doubt": "Uncertainty of the offset (counts)",
    "detector_gain": "Detector gain (counts per photon)",
    "detector_read_variance": "Read variance (counts²)",
}
Row = tuple[str, Any, str]


def origin_of(name: str, path: ImagingPath, settings: Settings) -> str:
    """Say whether a value of the indicator was estimated, given or assumed."""
    if name in path.details["estimated"].split():
        return "estimated"
    return "assumed" if getattr(settings.extraction, name) is None else "given"


def headline_facts(path: ImagingPath, digests: Sequence[TrialDigest], settings: Settings) -> parts.Part:
    """Return a path's main figures."""
    used = [digest for digest, trial in zip(digests, path.trials, strict=True) if not trial.failure]
    rate_hz = path.details["frame_rate_hz"]
    facts = {
        "Trials used": f"{len(used)} of {len(digests)}",
        "Recorded": f"{path.n_frames / rate_hz:,.1f} s at {plain(rate_hz, 4)} Hz",
        "Frames kept": f"{1 - path.discarded.mean():.1%}",
        "Motion, RMS": f"{np.median([digest.motion_rms_px for digest in used]):.2f} px",
        "Sources": path.n_sources,
    }
    if all(digest.uncorrected for digest in used):
        facts["Motion, RMS"] = "not measured"
    if np.isfinite(path.snr).any():
        facts["Median SNR"] = f"{np.nanmedian(path.snr):.1f}"
        facts[f"Decay, {origin_of('decay_s', path, settings)}"] = (
            f"{plain(1000 * path.details['decay_s'])} ms"
        )
    return parts.facts(facts)


def estimates_section(path: ImagingPath, digests: Sequence[TrialDigest], settings: Settings) -> Section:
    """List each value that the analysis used, and where it came from."""
    rows = [*_indicator_rows(path, settings), *_detector_rows(path, settings), *_scan_rows(digests, settings)]
    columns = dict(zip(("Quantity", "Value", "Origin"), zip(*rows, strict=True), strict=True))
    intro = (
        "Where an estimate looks wrong, or a value had to be assumed, give it as the setting that is named."
    )
    return Section("Estimates", [parts.table(columns)], intro)


def _indicator_rows(path: ImagingPath, settings: Settings) -> list[Row]:
    if "threshold" not in path.details:
        return []
    rows = [
        (label, path.details[name], f"{origin_of(name, path, settings)}; extraction.{name}")
        for name, label in _INDICATOR.items()
    ]
    origin = f"from extraction.false_discovery_rate = {plain(settings.extraction.false_discovery_rate)}"
    return [*rows, ("Least score accepted", path.details["threshold"], origin)]


def _detector_rows(path: ImagingPath, settings: Settings) -> list[Row]:
    rows: list[Row] = []
    for name, label in _DETECTOR.items():
        for channel, value in enumerate(np.ravel(path.details.get(name, ())).tolist(), 1):
            # Offset and gain are exactly zero where the data did not settle them.
            origin = "assumed" if not value and hasattr(settings.extraction, name) else "estimated"
            if channel == path.activity_channel and hasattr(settings.extraction, name):
                origin = (
                    f"{origin if getattr(settings.extraction, name) is None else 'given'}; extraction.{name}"
                )
            rows.append((f"{label}, channel {channel}", value, origin))
    return rows


def _scan_rows(digests: Sequence[TrialDigest], settings: Settings) -> list[Row]:
    figures = np.array(
        [(each.bidirectional_px, each.hot_pixels, each.saturated_share) for each in digests if each.pictures]
    )
    origin = "estimated" if settings.registration.bidirectional_px is None else "given"
    return [
        (
            "Search range of registration (px)",
            max(each.search_px for each in digests if each.pictures),
            "the most in any trial, from its motion; widened where needed up to registration.max_shift_px",
        ),
        (
            "Bidirectional scan offset (px)",
            np.median(figures[:, 0]),
            f"{origin}; registration.bidirectional_px",
        ),
        ("Pixels without tissue left out", figures[:, 1].max(), "the most in any trial"),
        (
            "Whole scan lines among them",
            np.nanmax([each.lines_left_out for each in digests]),
            "the most in any trial; acquisition.flyback_lines",
        ),
        (
            "Whole columns among them",
            np.nanmax([each.columns_left_out for each in digests]),
            "the most in any trial; acquisition.crop_left_px and crop_right_px",
        ),
        (
            "Fine interference removed (counts RMS)",
            np.nanmax([each.interference for each in digests]),
            "the most in any trial; registration.remove_pickup",
        ),
        (
            "Stripes removed (counts RMS)",
            np.nanmax([each.stripes for each in digests]),
            "the most in any trial; registration.remove_pickup",
        ),
        (
            "Trials cleared of hum or offset drift",
            sum(each.follows_hum for each in digests),
            "registration.remove_pickup",
        ),
        ("Saturated samples (%)", 100 * figures[:, 2].max(), "the most in any trial"),
    ]
