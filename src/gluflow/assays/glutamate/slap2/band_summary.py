"""A band scan's results as newer GIAnT lays them out: a group for each DMD, whose planes share its arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import h5py
import numpy as np

from gluflow.io.giant.hdf5 import column, get_vector
from gluflow.io.giant.imaging_path import ImagingPath

TILE_PX = 64  # the side of an image's compressed tiles; those that are empty take no space

_TRACES = {"dF_ls": "df_ls", "dF_denoised": "df_denoised", "events": "events", "F0": "f0"}
_FRAME_FIELDS = ("frame_line_idxs", *(f"{kind}line{axis}shifts" for kind in ("on", "off") for axis in "XYZ"))


class Plane(NamedTuple):
    """One imaging path, and where it lies on its DMD."""

    path: ImagingPath
    frame_info: h5py.Group
    fast_z: int  # from 0
    corner_px: np.ndarray  # the DMD's (row, column), from 0, of the canvas's first pixel


def write_dmd(group: h5py.Group, planes: Sequence[Plane], depths_um: np.ndarray, dmd_shape: tuple) -> None:
    """Fill one DMD's group. Sources and ROIs are listed plane by plane.

    Parameters
    ----------
    group : h5py.Group
        In a file whose `row_major` is 1.
    planes : sequence of Plane
        Those with a usable trial. A trial that failed in only some of them is NaN in those.
    depths_um : (planes of the scan plan,) ndarray
    dmd_shape : (rows, columns)
    """
    volume = (len(depths_um), *dmd_shape)
    lengths = np.max(
        [[each.frames.stop - each.frames.start for each in p.path.trials] for p in planes], axis=0
    )
    group["Z_depths"] = column(depths_um)
    group["frame_info/trial_num_frames"] = column(lengths.astype(np.int32))
    frames = [_joint_frames(plane.path, lengths) for plane in planes]
    _put_frame_info(group, planes, frames, lengths.sum())
    _put_images(group, planes, volume)

    group["sources/temporal/SNR"] = column(np.concatenate([plane.path.snr for plane in planes]))
    group["sources/spatial/coords"] = np.vstack([_on_dmd(each, each.path.coords_px) for each in planes])
    group["visualizations/act_im_peaks"] = group["sources/spatial/coords"][()]
    numbers = [(each.path.number, n + 1) for each in planes for n in range(each.path.n_sources)]
    group["gluflow/path_and_source"] = np.reshape(numbers, (-1, 2)).astype(np.int32)
    _put_patches(group, "sources/spatial/profiles", planes, "profiles", volume)
    for name, attribute in _TRACES.items():
        _put_traces(group, f"sources/temporal/{name}", planes, attribute, lengths)

    if labels := [label for plane in planes for label in plane.path.roi_labels]:
        group["user_rois/labels"] = column(labels)
        _put_patches(group, "user_rois/mask", planes, "roi_masks", volume)
        _put_traces(group, "user_rois/F", planes, "roi_f", lengths)
        _put_traces(group, "user_rois/Fsvd", planes, "roi_f_svd", lengths)


def _joint_frames(path: ImagingPath, lengths: np.ndarray) -> np.ndarray:
    """Return where each of a plane's frames lies among those of the DMD."""
    is_usable = [not trial.failure for trial in path.trials]
    return np.flatnonzero(np.repeat(is_usable, lengths))


def _put_frame_info(
    group: h5py.Group, planes: Sequence[Plane], frames: list[np.ndarray], n_frames: int
) -> None:
    """The planes share their motion. As in GIAnT, a frame counts as discarded if any of them lacks it."""
    values = {name: np.zeros(n_frames) for name in _FRAME_FIELDS}
    discarded = np.zeros(n_frames, bool)
    global_f = np.zeros((len(planes[0].path.global_f), n_frames))
    for plane, own in zip(planes, frames, strict=True):
        for name in _FRAME_FIELDS:
            if name in plane.frame_info:
                values[name][own] = get_vector(plane.frame_info, name)
        is_missing = np.ones(n_frames, bool)
        is_missing[own] = plane.path.discarded
        discarded |= is_missing
        global_f[:, own] += plane.path.global_f
    values["frame_line_idxs"] = values["frame_line_idxs"].astype(np.int32)
    for name, vector in (values | {"discard_frames": discarded}).items():
        group[f"frame_info/{name}"] = column(vector)
    group["global/F"] = np.where(discarded, np.nan, global_f)


def _put_images(group: h5py.Group, planes: Sequence[Plane], volume: tuple) -> None:
    n_channels = len(planes[0].path.mean_image)
    means = _create_images(group, "visualizations/mean_im", (n_channels, *volume), np.float32, np.nan)
    activities = _create_images(group, "visualizations/act_im", volume, np.float32, np.nan)
    for plane in planes:
        _paste(activities, (plane.fast_z,), plane.path.activity_image, plane.corner_px)
        for channel, image in enumerate(plane.path.mean_image):
            _paste(means, (channel, plane.fast_z), image, plane.corner_px)


def _put_patches(
    group: h5py.Group, name: str, planes: Sequence[Plane], attribute: str, volume: tuple
) -> None:
    stacks = [getattr(plane.path, attribute) for plane in planes]
    target = _create_images(group, name, (sum(map(len, stacks)), *volume), max(stacks, key=len).dtype, 0)
    first_row = 0
    for plane, stack in zip(planes, stacks, strict=True):
        for row in range(len(stack)):
            patch, corner_px = _cropped(stack[row])
            _paste(target, (first_row + row, plane.fast_z), patch, plane.corner_px + corner_px)
        first_row += len(stack)


def _cropped(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the box that holds all but the zeros, and its corner."""
    rows, columns = (np.flatnonzero(image.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return image[:0, :0], np.zeros(2, int)
    return image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], np.array([rows[0], columns[0]])


def _put_traces(
    group: h5py.Group, name: str, planes: Sequence[Plane], attribute: str, lengths: np.ndarray
) -> None:
    traces = [getattr(plane.path, attribute) for plane in planes]
    shape = (sum(map(len, traces)), len(planes[0].path.mean_image), lengths.sum())
    target = group.create_dataset(name, shape, np.float32, fillvalue=np.nan)
    trial_starts = np.cumsum(lengths) - lengths
    first_row = 0
    for plane, own in zip(planes, traces, strict=True):
        rows = slice(first_row, first_row + len(own))
        for trial, frames in plane.path.blocks() if len(own) else ():
            ahead = trial_starts[trial] - plane.path.trials[trial].frames.start
            target[rows, :, frames.start + ahead : frames.stop + ahead] = own[:, :, frames]
        first_row = rows.stop


def _on_dmd(plane: Plane, points_px: np.ndarray) -> np.ndarray:
    """Return (points, 3) [z_loc, y_loc, x_loc]."""
    return np.column_stack([np.full(len(points_px), plane.fast_z), points_px + plane.corner_px])


def _create_images(group: h5py.Group, name: str, shape: tuple, dtype: type, fill: float) -> h5py.Dataset:
    if not shape[0]:
        return group.create_dataset(name, shape, dtype)
    tile = (*[1] * (len(shape) - 2), *np.minimum(shape[-2:], TILE_PX))
    return group.create_dataset(name, shape, dtype, chunks=tile, compression=1, fillvalue=fill)


def _paste(target: h5py.Dataset, index: tuple, image: np.ndarray, corner_px: np.ndarray) -> None:
    """Write the part of an image that lies on the DMD."""
    first_px = np.maximum(corner_px, 0)
    stop_px = np.minimum(corner_px + image.shape, target.shape[-2:])
    if np.all(stop_px > first_px):
        inside = tuple(map(slice, first_px - corner_px, stop_px - corner_px))
        target[*index, *map(slice, first_px, stop_px)] = image[inside]
