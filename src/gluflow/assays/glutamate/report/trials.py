"""Motion, censoring and registration, trial by trial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gluflow.errors import plain
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.registration.motion import Excluded, Registration
from gluflow.registration.warp import terms_at
from gluflow.report import parts
from gluflow.report.packing import binned_mean, envelope
from gluflow.report.page import Section

REASONS = {
    Excluded.USER: "excluded in the settings",
    Excluded.BLANK: "blank",
    Excluded.FLASH: "flash",
    Excluded.LOST: "not registered",
    Excluded.MOTION: "out of focus",
}
FEWEST_PAIRS = 20
FIELD_POINTS = 48  # along the longer side of the picture of a motion field
MAX_SPANS, MAX_MARKS = 200, 16
PIXEL_BUDGET, POINT_BUDGET = 1_200_000, 200_000  # for all trials' images, and for all their curves
BLUE, ORANGE, GREY, GREEN = "#1665c1", "#e07b00", "#6b7480", "#17794a"


@dataclass(frozen=True)
class TrialDigest:
    """What the report keeps of a trial's registration. Figures are NaN where there was none."""

    motion_rms_px: float = math.nan
    motion_max_px: float = math.nan
    precision_px: float = math.nan
    search_px: float = math.nan
    bidirectional_px: float = math.nan
    hot_pixels: float = math.nan
    lines_left_out: float = math.nan
    columns_left_out: float = math.nan
    interference: float = math.nan
    saturated_share: float = math.nan
    stripes: float = math.nan
    follows_hum: bool = False
    detector_offset: float = math.nan
    detector_offset_doubt: float = math.nan
    alternation: float = math.nan
    has_superpixels: bool = False
    uncorrected: str = ""  # why a band scan's motion is not corrected
    follows_stack: bool = False  # whether it is a band scan that was registered to a reference stack
    field_px: float = math.nan  # RMS motion within frames that was corrected
    bend_px: float = math.nan  # likewise, of its turn and deformation against the other trials
    missing_light: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))  # frames, and recNegErr
    pictures: Sequence[parts.Part] = ()


def digest_trial(registration: Registration, channel: int, share: float) -> TrialDigest:
    """Reduce a registration to its figures and pictures, within its `share` of the page."""
    distances = np.hypot(*(registration.shifts_px - np.median(registration.shifts_px, axis=0)).T)
    distances = distances[registration.excluded == 0] if (registration.excluded == 0).any() else distances
    max_points = int(np.clip(share * POINT_BUDGET / 2, 50, 4000))
    bins = envelope(registration.rec_neg_err, max_points // 2)
    pickup, detector = registration.pickup, registration.detector
    left_out = np.zeros(registration.raw_mean_image.shape[1:], bool)
    left_out[tuple(registration.hot_pixels.astype(int).T)] = True
    return TrialDigest(
        motion_rms_px=float(np.sqrt(np.mean(distances**2))),
        motion_max_px=float(distances.max()),
        precision_px=registration.precision_px,
        search_px=registration.search_px,
        bidirectional_px=registration.bidirectional_px,
        hot_pixels=len(registration.hot_pixels),
        lines_left_out=int(left_out.all(axis=1).sum()),
        columns_left_out=int(left_out.all(axis=0).sum()),
        interference=math.sqrt(pickup.interference.variances[pickup.interference.channels == channel].sum()),
        saturated_share=registration.saturated_share,
        stripes=float(pickup.stripes[channel].std()) if pickup.stripes.size else 0.0,
        follows_hum=bool(pickup.read_noise[channel : channel + 1].any()),
        detector_offset=detector.offset[channel],
        detector_offset_doubt=detector.offset_doubt[channel : channel + 1].sum(),
        has_superpixels=bool(registration.in_view.size),
        uncorrected=registration.band.uncorrected,
        follows_stack=bool(registration.band.planes.size),
        alternation=_alternation(registration.brightness),
        missing_light=np.array([(bins + 0.5) * registration.bin_frames, registration.rec_neg_err[bins]]),
        field_px=registration.motion_field.size_px,
        pictures=[
            _before_and_after(registration, channel, share),
            _trial_plot(registration, max_points),
            *([_field_pictures(registration, max_points)] if len(registration.motion_field.modes) else []),
        ],
    )


def _alternation(brightness: np.ndarray) -> float:
    """Return the share of the light by which odd and even frames differ in nine pairs out of ten."""
    steps = np.diff(brightness)[::2]
    if len(steps) < FEWEST_PAIRS:
        return math.nan
    low, high = np.percentile(steps, [10, 90])
    return float(max(low, -high, 0))


def _before_and_after(registration: Registration, channel: int, share: float) -> parts.Part:
    before = registration.raw_mean_image[channel]
    (top, left), (height, width) = np.maximum(registration.origin_px, 0), before.shape
    after = registration.mean_image[channel, top : top + height, left : left + width]
    limits, max_pixels = parts.display_limits(after), min(300_000, math.ceil(share * PIXEL_BUDGET / 2))
    binned = ", binned to keep the page small" if before.size > max_pixels else ""
    return parts.row(
        parts.image(before, f"Mean before registration{binned}", limits=limits, max_pixels=max_pixels),
        parts.image(after, f"Mean after registration{binned}", limits=limits, max_pixels=max_pixels),
    )


def _field_pictures(registration: Registration, max_points: int) -> parts.Part:
    """Show where and when the tissue moved beyond the frames' shifts."""
    motion, shape = registration.motion_field, registration.raw_mean_image.shape[1:]
    step = max(1, round(max(shape) / FIELD_POINTS))
    points_px = np.moveaxis(np.indices(shape)[:, step // 2 :: step, step // 2 :: step], 0, 2)
    patterns = np.einsum("yxj,mja->myxa", terms_at(points_px, motion.degrees, shape), motion.modes)
    by_place = np.einsum(
        "myxa,mn,nyxa->yx", patterns, motion.courses.T @ motion.courses, patterns, optimize=True
    )
    flat = patterns.reshape(len(patterns), -1)
    by_frame = np.sum(motion.courses @ (flat @ flat.T) * motion.courses, axis=1)
    sizes_px = np.sqrt(np.maximum(by_frame, 0) / by_place.size)
    line = parts.line(
        sizes_px, colour=GREEN, step=1 / registration.rate_hz, style="thin", max_points=max_points
    )
    rms_px = np.sqrt(np.maximum(by_place, 0) / len(by_frame))
    return parts.row(
        parts.image(rms_px.repeat(step, axis=0).repeat(step, axis=1), "Motion within frames, RMS (px)"),
        parts.plot([line], x_label="Time in the trial (s)", y_label="Within the frame (px)", height_px=240),
    )


def _trial_plot(registration: Registration, max_points: int) -> parts.Part:
    return parts.plot(
        _shift_lines(registration.shifts_px, registration.rate_hz, max_points),
        x_label="Time in the trial (s)",
        y_label="Shift (px)",
        spans=spans_s(registration.excluded != 0, registration.rate_hz, min(MAX_SPANS, max_points // 20)),
        height_px=190,
    )


def _shift_lines(shifts_px: np.ndarray, rate_hz: float, max_points: int) -> list[dict]:
    return [
        parts.line(shifts, name=name, colour=colour, step=1 / rate_hz, style="thin", max_points=max_points)
        for shifts, name, colour in zip(shifts_px.T, "yx", (BLUE, ORANGE), strict=True)
    ]


def spans_s(flags: np.ndarray, rate_hz: float, most: int = MAX_SPANS) -> list[tuple[float, float]]:
    """Return the start and end of the `most` longest flagged stretches."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    longest = edges[np.argsort(edges[:, 0] - edges[:, 1], kind="stable")[:most]]
    return ((longest - 0.5) / rate_hz).round(4).tolist()


def trial_marks(path: ImagingPath) -> list[tuple[float, str]]:
    """Return where trials start on the stitched clock; of very many, every few."""
    usable = [(number, trial) for number, trial in enumerate(path.trials, 1) if not trial.failure]
    chosen = usable[:: math.ceil(len(usable) / MAX_MARKS)] if len(usable) > 1 else []
    word = "trial " if len(chosen) <= 10 else ""
    return [
        (trial.frames.start / path.details["frame_rate_hz"], f" {word}{number}") for number, trial in chosen
    ]


def discarded_shares(path: ImagingPath, trial: int) -> dict[Excluded, float]:
    """Return the share of a trial's frames that each reason applies to, the commonest first."""
    flags = path.details.get("discard_reasons", np.zeros(0, np.uint8))[path.trials[trial].frames]
    shares = {
        reason: float(np.mean(flags & int(reason) != 0)) for reason in REASONS if (flags & int(reason)).any()
    }
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def trial_keys(path: ImagingPath) -> list[str]:
    """Name the trials so that no two are alike."""
    return [f"{number}: {trial.name}" for number, trial in enumerate(path.trials, 1)]


def motion_section(path: ImagingPath, digests: Sequence[TrialDigest], correlations: np.ndarray) -> Section:
    """Show the whole experiment's motion, and a row for each trial."""
    discarded = [path.discarded[trial.frames] for trial in path.trials]
    table = {
        "Trial": range(1, len(path.trials) + 1),
        "Name": [trial.name for trial in path.trials],
        "Frames": [len(flags) for flags in discarded],
        "Discarded (%)": [round(100 * flags.mean(), 1) if len(flags) else None for flags in discarded],
        "Motion RMS (px)": [round(digest.motion_rms_px, 2) for digest in digests],
        "Largest (px)": [round(digest.motion_max_px, 1) for digest in digests],
        "Within frames (px)": [round(digest.field_px, 2) for digest in digests],
        "Turn and bend (px)": [round(digest.bend_px, 2) for digest in digests],
        "Precision (px)": [round(digest.precision_px, 3) for digest in digests],
        "Match": correlations.round(3),
        "Status": [_status(path, index) for index in range(len(path.trials))],
    }
    intro = (
        "Missing light (recNegErr) rises when the tissue leaves the focal plane. Discarded frames are shaded "
        "red. Precision is the error that shot noise leaves in a shift, and match is the correlation of a "
        "trial's mean image with the others'. Within frames, and turn and bend, give the RMS error that one "
        "shift for each frame would have left at the tissue's edges; 0 means that one shift was enough."
    )
    plots = [_motion_plot(path, digests)] if path.n_frames else []
    listing = parts.table(table, topic=f"trial {path.number}", keys=trial_keys(path))
    return Section("Motion", [*plots, listing], intro)


def _status(path: ImagingPath, index: int) -> str:
    if path.trials[index].failure:
        return f"Failed: {path.trials[index].failure}"
    shares = [
        f"{plain(100 * share, 2)}% {REASONS[reason]}"
        for reason, share in discarded_shares(path, index).items()
    ]
    return ", ".join(["Used", *shares])


def _motion_plot(path: ImagingPath, digests: Sequence[TrialDigest]) -> parts.Part:
    rate_hz = path.details["frame_rate_hz"]
    bin_frames, missing_light = np.hstack(
        [
            digest.missing_light + np.array([[trial.frames.start], [0]])
            for trial, digest in zip(path.trials, digests, strict=True)
            if not trial.failure
        ]
    )
    frames, brightness = binned_mean(path.global_f[path.activity_channel - 1], 1000)
    lines = [
        *_shift_lines(path.shifts_px, rate_hz, 8000),
        parts.line(missing_light, bin_frames / rate_hz, panel=1, colour=GREY, style="thin"),
        parts.line(brightness, frames / rate_hz, panel=2, colour=GREEN, style="thin"),
    ]
    return parts.plot(
        lines,
        x_label="Time, trials joined (s)",
        y_label=["Shift (px)", "Missing light", "Global F"],
        spans=spans_s(path.discarded, rate_hz),
        marks=trial_marks(path),
        height_px=400,
    )


def registration_section(
    path: ImagingPath, digests: Sequence[TrialDigest], preview: Sequence[parts.Part]
) -> Section:
    """Show each trial before and after registration, and the preview movie."""
    choices = {
        key: digest.pictures for key, digest in zip(trial_keys(path), digests, strict=True) if digest.pictures
    }
    intro = (
        "Registration has worked if the mean image is sharper afterwards, and the movie below stands still."
    )
    return Section(
        "Registration", [parts.picker(f"trial {path.number}", choices, label="Trial"), *preview], intro
    )
