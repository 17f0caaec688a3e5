"""`bandRegLookupTable.h5`: a DMD's superpixels, and their light in the reference stack at every shift."""

import logging
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from gluflow.io.giant.axes import SLAP2
from gluflow.io.giant.hdf5 import column, put_fields
from gluflow.io.slap2.reference import ReferenceStack, open_reference
from gluflow.io.slap2.superpixels import Superpixels
from gluflow.pipeline.trial import Trial
from gluflow.registration.canvas import move_image
from gluflow.steps.band_stack import SEARCH_PX, match_planes
from gluflow.steps.slap2_frames import open_former

COUNTS_PER_PHOTON = 100  # as GIAnT assumes
MOST_TABLE_BYTES = 2**28  # for one DMD. gluflow never reads the table, so it may not cost much disk.


def put_search_range(file: h5py.File) -> None:
    """Write how far the table reaches to either side, in pixels."""
    put_fields(file, dict.fromkeys(("xPre", "xPost", "yPre", "yPost"), SEARCH_PX))


def write_dmd(group: h5py.Group, trials: Sequence[Trial]) -> None:
    """Fill one DMD's group, given one trial of each of its planes. All indices count from 1, as in MATLAB."""
    details = trials[0].details
    formers = [open_former(trial) for trial in trials]
    depths_um = formers[0].recording.plan.depths
    stack = open_reference(Path(details["reference"]))
    views = [{"depth": depth} for depth in depths_um]
    nearest, steps = match_planes(views, details["guides"], details["middle_depth"], stack.depths_um)

    fast_zs = [trial.details["plane"] for trial in trials]
    planes = [(fast_z, former.superpixels) for fast_z, former in zip(fast_zs, formers, strict=True)]
    keys = np.concatenate([100 * each.ids + fast_z + 1 for fast_z, each in planes])
    rows = np.argsort(np.argsort(keys))  # GIAnT sorts the superpixels of all planes by their keys
    rows_by_plane = np.split(rows, np.cumsum([len(each.ids) for _, each in planes])[:-1])
    members = np.vstack([_members(*plane, own) for plane, own in zip(planes, rows_by_plane, strict=True)])
    fields = {
        "allSuperPixelIDs": column(np.sort(keys).astype(float)),
        "sparseMaskInds": members[np.lexsort(members.T)].astype(float),
        "fastZ2RefZ": column(nearest + 1.0),
        "zPre": -int(steps[0]),
        "zPost": int(steps[-1]),
    }
    put_fields(group, fields, SLAP2)

    shape = (len(keys), max(stack.channels), len(steps), 2 * SEARCH_PX + 1, 2 * SEARCH_PX + 1)
    if 4 * np.prod(shape) > MOST_TABLE_BYTES:
        logging.getLogger(__name__).info("%s goes without likelihood_means, which would be huge.", group.name)
        return
    table = group.create_dataset("likelihood_means", shape, np.float32)  # MATLAB sees it reversed
    for (fast_z, superpixels), own in zip(planes, rows_by_plane, strict=True):
        volume = _around(stack, superpixels.box, nearest[fast_z] + steps)
        points_px = np.column_stack(np.divmod(superpixels.pixels, superpixels.field_shape[1]))
        for index, row in enumerate(own):
            table[row] = _expected(volume, points_px[superpixels.of_pixel == index] - superpixels.box[:2])


def _members(fast_z: int, superpixels: Superpixels, rows: np.ndarray) -> np.ndarray:
    """Return each pixel's place in MATLAB's rows x columns x planes, and the row of its superpixel."""
    height, width = superpixels.field_shape
    y, x = np.divmod(superpixels.pixels, width)
    return 1 + np.column_stack([y + height * (x + width * fast_z), rows[superpixels.of_pixel]])


def _around(stack: ReferenceStack, box: tuple[int, ...], planes: np.ndarray) -> np.ndarray:
    """Return (channels, planes, x, y) photons in a box and `SEARCH_PX` around it; NaN beyond the stack."""
    corner_px, size = np.array(box[:2]) - SEARCH_PX, np.array(box[2:]) + 2 * SEARCH_PX
    first_px = np.maximum(corner_px, 0)
    bottom, right = corner_px + size
    pages = stack.read(np.s_[first_px[0] : bottom, first_px[1] : right]).clip(0) / COUNTS_PER_PHOTON
    volume = np.full((max(stack.channels), len(planes), *size), np.nan, np.float32)
    exists = (planes >= 0) & (planes < len(pages))
    for page, channel in enumerate(stack.channels):
        volume[channel - 1, exists] = move_image(
            pages[planes[exists], page], first_px - corner_px, tuple(size), np.nan
        )
    return np.ascontiguousarray(volume.swapaxes(2, 3))


def _expected(volume: np.ndarray, members_px: np.ndarray) -> np.ndarray:
    """Return the mean over a superpixel's members at every shift."""
    side = 2 * SEARCH_PX + 1
    total = np.zeros((*volume.shape[:2], side, side), np.float32)
    for y, x in members_px:
        total += volume[..., x : x + side, y : y + side]
    return total / len(members_px) if len(members_px) else total * np.nan
