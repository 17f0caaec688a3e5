"""What must hold of SLAP2 data before any job starts, and the planes that each DMD images."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.slap2.epochs import Acquisition
from gluflow.io.slap2.recording import Recording
from gluflow.io.slap2.reference import find_references, open_reference
from gluflow.io.slap2.superpixels import Mode, Superpixels, find_superpixels

MAX_PLANES = 128
FASTEST_RATE_HZ = 200.0  # GIAnT's analysis rate
UNUSED_NOTE = "Its integration ROIs were not analysed. Set slap2.integration_rois=true to include them."


@dataclass(frozen=True)
class PlaneField:
    """What all the trials of one plane, which is one imaging path, share."""

    box: tuple[int, int, int, int]  # top, left, height and width of all that any epoch samples
    n_pixels: int  # the most that any epoch samples
    n_superpixels: int  # likewise
    is_band: bool  # whether it has only integration superpixels
    numbers: dict[Path, int]  # the plane's index in each scan plan


@dataclass(frozen=True)
class DmdField:
    """What all the trials of one DMD share."""

    planes: list[PlaneField]
    mode: Mode  # which superpixels are analysed
    n_channels: int
    fullest_rate_hz: float  # the highest at which every frame holds every superpixel
    reference: str  # the reference stack's file, or ""
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def survey_dmd(acquisitions: list[Acquisition], settings: Settings) -> DmdField:
    """Check one DMD's acquisitions, and return what they have in common."""
    recordings = [item.recording for each in acquisitions for item in each.stretches if item.recording]
    if not recordings:
        raise GluflowError(acquisitions[0].stretches[0].problem)
    n_channels = _count_channels(recordings, settings)
    planned = list({recording.plan.path: recording for recording in recordings}.values())
    field_shape = recordings[0].chunks[0].field_shape
    layers = set(np.concatenate([each.plan.ids // np.prod(field_shape) for each in planned]).tolist())
    mode: Mode = "both" if settings.slap2.integration_rois or 0 not in layers else "raster"
    sampled = [_check_plan(recording, mode, settings) for recording in planned]
    planes = _common_planes(planned, sampled)
    rate_hz = min(map(_fullest_rate_hz, planned, sampled))
    reference, warnings = "", []
    try:
        is_band = any(plane.is_band for plane in planes)
        reference = _choose_reference(acquisitions[0], field_shape, settings, is_band=is_band)
    except GluflowError as error:
        if settings.slap2.reference_stack:
            raise
        warnings.append(f"{error} The trial table goes without it.")
    if (settings.slap2.analysis_rate_hz or 0) > 1.01 * rate_hz:
        warnings.append(
            f"Its scan visits some pixels only {rate_hz:.0f} times a second, so at slap2.analysis_rate_hz "
            "many frames lack them and dF_ls has gaps. Leave that setting empty."
        )
    notes = (UNUSED_NOTE,) if mode == "raster" and 1 in layers else ()
    return DmdField(planes, mode, n_channels, rate_hz, reference, tuple(warnings), notes)


def choose_rate_hz(fields: list[DmdField], settings: Settings) -> float:
    """Return the rate of the traces. GIAnT's files have room for one only, so the paths share it."""
    return settings.slap2.analysis_rate_hz or min(FASTEST_RATE_HZ, *(each.fullest_rate_hz for each in fields))


def _fullest_rate_hz(recording: Recording, planes: dict[int, Superpixels]) -> float:
    """Cut the cycle into as many frames as the longest wait between a superpixel's visits allows."""
    cycle_lines = recording.cycle_lines
    sample_lines = np.repeat(np.arange(cycle_lines), recording.plan.line_samples)
    longest = 1
    for superpixels in planes.values():
        used = superpixels.of_sample >= 0
        order = np.argsort(superpixels.of_sample[used], kind="stable")
        owners, lines = superpixels.of_sample[used][order], sample_lines[used][order]
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        following = np.roll(lines, -1)
        following[np.roll(firsts, -1) - 1] = lines[firsts] + cycle_lines  # a last visit waits for the first
        longest = max(longest, int((following - lines).max()))
    return cycle_lines // longest / (cycle_lines * recording.plan.line_period_s)


def _common_planes(planned: list[Recording], sampled: list[dict[int, Superpixels]]) -> list[PlaneField]:
    """Match the epochs' planes by their order."""
    for recording, own in zip(planned, sampled, strict=True):
        if len(own) != len(sampled[0]):
            raise GluflowError(
                f"{recording.plan.path} images {len(own)} plane(s), but {planned[0].plan.path.name} images "
                f"{len(sampled[0])}. Analyse them apart."
            )
    planes = []
    for numbers in zip(*sampled, strict=True):
        epochs = [own[number] for own, number in zip(sampled, numbers, strict=True)]
        boxes = np.array([superpixels.box for superpixels in epochs])
        top, left = boxes[:, :2].min(axis=0).tolist()
        bottom, right = (boxes[:, :2] + boxes[:, 2:]).max(axis=0).tolist()
        planes.append(
            PlaneField(
                (top, left, bottom - top, right - left),
                max(len(each.pixels) for each in epochs),
                max(len(each.ids) for each in epochs),
                all(each.ids.min() >= np.prod(each.field_shape) for each in epochs),
                {each.plan.path: number for each, number in zip(planned, numbers, strict=True)},
            )
        )
    return planes


def _count_channels(recordings: list[Recording], settings: Settings) -> int:
    first = recordings[0]
    for recording in recordings:
        if recording.chunks[0].channels != first.chunks[0].channels:
            raise GluflowError(
                f"{recording.chunks[0].path} has channels {list(recording.chunks[0].channels)}, but "
                f"{first.chunks[0].path.name} has {list(first.chunks[0].channels)}. Analyse them apart."
            )
    if settings.slap2.revolt and first.n_channels < 2:
        raise GluflowError(
            f"{first.chunks[0].path} has one channel, but slap2.revolt looks for the light in channel 2. "
            "Turn it off."
        )
    return 1 if settings.slap2.revolt else first.n_channels


def _check_plan(recording: Recording, mode: Mode, settings: Settings) -> dict[int, Superpixels]:
    """Return the superpixels of each plane that has any."""
    plan = recording.plan
    for name in ("analysis_rate_hz", "align_rate_hz"):
        if (getattr(settings.slap2, name) or 0) * plan.line_period_s > 1:
            raise GluflowError(f"slap2.{name} exceeds the line rate of {plan.path}. Lower it.")
    numbers = np.unique(plan.line_planes[plan.line_planes >= 0]).tolist()
    if len(numbers) > MAX_PLANES:
        raise GluflowError(
            f"{plan.path} describes {len(numbers)} planes, and one run takes at most {MAX_PLANES}. "
            "Move its files out of the data folder; `gluflow inspect` still reads them."
        )
    planes = {number: find_superpixels(recording, number, mode) for number in numbers}
    planes = {number: superpixels for number, superpixels in planes.items() if len(superpixels.pixels)}
    if not planes:
        raise GluflowError(
            f"{plan.path} has no raster ROIs. To analyse integration ROIs, set slap2.integration_rois=true."
        )
    return planes


def _choose_reference(
    acquisition: Acquisition, field_shape: tuple[int, int], settings: Settings, *, is_band: bool
) -> str:
    folder, path = acquisition.name.file.parent, acquisition.imaging_path
    found = find_references(folder, path, config=2 if is_band else 1)
    if len(found) > 1:
        raise GluflowError(
            f"{found[0]} and {found[1]} could both be path {path}'s reference stack. Keep one."
        )
    if not settings.slap2.reference_stack and not (found and is_band):
        return str(open_reference(found[0]).path) if found else ""
    if not found:
        raise GluflowError(
            f"slap2.reference_stack is on, but {folder} holds no *DMD{path}*-REFERENCE*.tif. "
            "Copy the stack there, or turn the setting off."
        )
    stack = open_reference(found[0])
    steps_um = np.diff(stack.depths_um)
    ordered = np.all(steps_um > 0) or np.all(steps_um < 0)
    if stack.page_shape != field_shape or len(stack.depths_um) < 3 or not ordered:
        raise GluflowError(
            f"{stack.path} cannot show motion in depth: that needs three or more planes, in order, of "
            f"{field_shape[0]} x {field_shape[1]} pixels."
            + " Turn slap2.reference_stack off."
            * settings.slap2.reference_stack
        )
    return str(stack.path)
