"""What must hold of SLAP2 data before any job starts, and the field that each path images."""

from dataclasses import dataclass

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.slap2.epochs import Acquisition
from gluflow.io.slap2.recording import Mode, Recording, Superpixels, find_superpixels
from gluflow.io.slap2.reference import find_references, open_reference


@dataclass(frozen=True)
class PathField:
    """What all the trials of one imaging path share."""

    box: tuple[int, int, int, int]  # top, left, height and width of all that any epoch samples
    n_channels: int
    n_pixels: int  # the most that any epoch samples
    reference: str  # the reference stack's file, or ""
    warnings: tuple[str, ...]


def pixel_mode(settings: Settings) -> Mode:
    """Return which superpixels are analysed."""
    return "both" if settings.slap2.integration_rois else "raster"


def survey_path(acquisitions: list[Acquisition], settings: Settings) -> PathField:
    """Check one path's acquisitions, and return their common field."""
    recordings = [item.recording for each in acquisitions for item in each.stretches if item.recording]
    if not recordings:
        raise GluflowError(acquisitions[0].stretches[0].problem)
    n_channels = _count_channels(recordings, settings)
    sampled = [_check_plan(each, settings) for each in {r.plan.path: r for r in recordings}.values()]
    boxes = np.array([superpixels.box for superpixels in sampled])
    top, left = boxes[:, :2].min(axis=0).tolist()
    bottom, right = (boxes[:, :2] + boxes[:, 2:]).max(axis=0).tolist()
    box = (top, left, bottom - top, right - left)
    n_pixels = max(len(superpixels.pixels) for superpixels in sampled)
    try:
        reference = _choose_reference(acquisitions[0], sampled[0].field_shape, settings)
    except GluflowError as error:
        if settings.slap2.reference_stack:
            raise
        return PathField(box, n_channels, n_pixels, "", (f"{error} The trial table goes without it.",))
    return PathField(box, n_channels, n_pixels, reference, ())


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


def _check_plan(recording: Recording, settings: Settings) -> Superpixels:
    plan = recording.plan
    planes = np.unique(plan.line_planes[plan.line_planes >= 0])
    if len(planes) != 1:
        raise GluflowError(
            f"{plan.path} describes {len(planes)} planes, but only single-plane SLAP2 recordings can be "
            "analysed. Move its files out of the data folder; `gluflow inspect` still reads them."
        )
    for name in ("analysis_rate_hz", "align_rate_hz"):
        if getattr(settings.slap2, name) * plan.line_period_s > 1:
            raise GluflowError(f"slap2.{name} exceeds the line rate of {plan.path}. Lower it.")
    superpixels = find_superpixels(recording, int(planes[0]), pixel_mode(settings))
    if not len(superpixels.pixels):
        raise GluflowError(
            f"{plan.path} has no raster ROIs. To analyse integration ROIs, set slap2.integration_rois=true."
        )
    return superpixels


def _choose_reference(acquisition: Acquisition, field_shape: tuple[int, int], settings: Settings) -> str:
    folder, path = acquisition.name.file.parent, acquisition.imaging_path
    found = find_references(folder, path)
    if len(found) > 1:
        raise GluflowError(
            f"{found[0]} and {found[1]} could both be path {path}'s reference stack. Keep one."
        )
    if not settings.slap2.reference_stack:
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
            f"{field_shape[0]} x {field_shape[1]} pixels. Turn slap2.reference_stack off."
        )
    return str(stack.path)
