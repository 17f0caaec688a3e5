"""The parts of a SLAP2 reference stack that a band scan is registered against."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.config.root import Settings
from gluflow.io.slap2.reference import open_reference
from gluflow.pipeline.trial import Trial
from gluflow.registration.band import BandStack
from gluflow.registration.canvas import move_image
from gluflow.registration.stack_tracking import Guide
from gluflow.steps.slap2_frames import open_frames

SEARCH_PX, MOST_SEARCH_PX, SEARCH_PLANES = 25, 60, 10  # the first and the last are GIAnT's


def open_band_stack(trial: Trial, settings: Settings) -> BandStack | str:
    """Return what registration needs, or why motion cannot be corrected; "" if the settings turn that off."""
    details, max_shift_px = trial.details, settings.registration.max_shift_px
    if max_shift_px == 0:
        return ""
    if not details["reference"]:
        return "no usable reference stack lies beside the data"
    reference = open_reference(Path(details["reference"]))
    recorded = details["hardware_channels"]
    wanted = [recorded[settings.registration.channel - 1]] if settings.registration.channel else recorded
    followed = [recorded.index(channel) for channel in wanted if channel in reference.channels]
    if not followed:
        return "the reference stack lacks the channel to register on"

    # The search's outermost pixels count as its edge.
    margin_px = 2 + int(np.ceil(min(max_shift_px or SEARCH_PX, MOST_SEARCH_PX)))
    views = [details, *details["guides"]]
    boxes = np.array([view["box"] for view in views])
    top, left = np.maximum(boxes[:, :2].min(axis=0) - margin_px, 0)
    bottom, right = (boxes[:, :2] + boxes[:, 2:]).max(axis=0) + margin_px
    stack = _by_recorded_channel(reference.read(np.s_[top:bottom, left:right]), reference.channels, recorded)
    nearest, offsets = match_planes(views, details["guides"], details["middle_depth"], reference.depths_um)

    def cut(index: int) -> np.ndarray:
        planes = stack[np.clip(nearest[index] + offsets, 0, len(stack) - 1)]
        by_px = np.array([top, left]) - boxes[index, :2] + margin_px
        return move_image(planes, by_px, tuple(boxes[index, 2:] + 2 * margin_px), 0)

    guides = [
        Guide(
            open_frames(replace(trial, details=details | view), settings),
            cut(index)[:, followed].sum(axis=1),
            followed,
        )
        for index, view in enumerate(details["guides"], 1)
    ]
    step_um = -float(np.median(np.diff(reference.depths_um)))
    return BandStack(guides, cut(0), int(-offsets[0]), step_um)


def _by_recorded_channel(stack: np.ndarray, shown: list[int], recorded: list[int]) -> np.ndarray:
    dark = np.zeros_like(stack[:, 0])
    pages = [stack[:, shown.index(channel)] if channel in shown else dark for channel in recorded]
    return np.nan_to_num(np.stack(pages, axis=1))


def match_planes(
    views: list[dict], guides: list[dict], middle_um: float, stack_um: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each view's nearest plane of the stack, and the steps from there that every guide can take.

    As in GIAnT, the two ranges of depth are first centred on each other.
    """
    imaged_um = np.array([view["depth"] for view in (*views, *guides)])
    centred_um = imaged_um - middle_um + (stack_um[0] + stack_um[-1]) / 2
    of_views, of_guides = np.split(np.abs(centred_um[:, None] - stack_um).argmin(axis=1), [len(views)])
    below = min(of_guides.min(), SEARCH_PLANES)
    above = min(len(stack_um) - 1 - of_guides.max(), SEARCH_PLANES)
    return of_views, np.arange(-below, above + 1)
