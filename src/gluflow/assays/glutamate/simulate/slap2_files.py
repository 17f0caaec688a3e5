"""Writers of valid SLAP2 files. They share no code with the reader, which they are there to test."""

import json
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

MAGIC = 322379495
CLOCK_HZ = 200_000_000
MATLAB_CLASSES = {"float64": "double", "float32": "single"}


@dataclass(frozen=True)
class Scan:
    """One path's cycle of lines, and the variant of the format that it is written in."""

    lines: list[np.ndarray]  # each line's superpixel ids
    path: int = 1
    channels: int = 1
    field_shape: tuple[int, int] = (800, 1280)
    line_period_s: float = 9.63e-5
    depths_um: tuple[float, ...] = (40.0,)
    planes: list[int] | None = None  # of each line; None: all the first
    members: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))  # pixels, and their superpixels
    header_bytes: int = 40
    newer_meta: bool = False


def pack_header(scan: Scan, start_s: float = 0.0) -> bytes:
    """Return a `.dat` file's header."""
    n_samples, ticks = sum(map(len, scan.lines)), round(start_s * CLOCK_HZ)
    cycle_bytes = len(scan.lines) * scan.header_bytes + 2 * scan.channels * n_samples
    values = [136, scan.header_bytes, scan.path - 1, cycle_bytes, len(scan.lines), n_samples]
    values += [*scan.field_shape[::-1], scan.channels, 2**scan.channels - 1, len(scan.depths_um), 0, CLOCK_HZ]
    values += [ticks % 2**32, ticks // 2**32]
    return struct.pack("<34I", MAGIC, 2, 136, *(word for pair in enumerate(values) for word in pair), MAGIC)


def pack_cycles(
    scan: Scan, samples: np.ndarray, start_s: float, online: np.ndarray | None = None
) -> np.ndarray:
    """Return the bytes of samples (cycles, channels, samples) and offsets (cycles, lines, [z, y, x])."""
    n_cycles, n_lines = len(samples), len(scan.lines)
    counts = np.array([len(ids) for ids in scan.lines])
    headers = np.zeros((n_cycles, n_lines), "<u4,<u4,<u4,<u4,<u4,<i2,<i2,<u8,<f4,<f4")
    headers["f0"], headers["f1"] = scan.header_bytes + 2 * scan.channels * counts, MAGIC
    headers["f2"], headers["f3"] = np.arange(n_lines), 1
    headers["f4"][:, 0] |= 8
    headers["f4"][:, -1] |= 16
    times_s = start_s + scan.line_period_s * np.arange(n_cycles * n_lines).reshape(n_cycles, n_lines)
    headers["f7"] = np.round(times_s * CLOCK_HZ)
    if online is not None:
        headers["f8"], headers["f6"], headers["f5"] = np.moveaxis(online, 2, 0)
    words = headers.view("<i2").reshape(n_cycles, n_lines, 20)[:, :, : scan.header_bytes // 2]
    pieces = []
    for line, stored in enumerate(np.split(samples.astype("<i2"), np.cumsum(counts)[:-1], axis=2)):
        pieces += [words[:, line], stored.reshape(n_cycles, scan.channels * counts[line])]
    return np.concatenate(pieces, axis=1).view(np.uint8)


def write_meta(path: Path, scan: Scan) -> None:
    """Write a `.meta` file as MATLAB 7.3 does."""
    planes = scan.planes or [0] * len(scan.lines)
    ids = tuple(line.astype(np.uint32) for line in scan.lines)
    slices = tuple(np.full(len(line), plane, np.uint32) for line, plane in zip(ids, planes, strict=True))
    maps = (scan.members.astype(np.uint32),) * len(scan.depths_um)
    container: dict[str, Any] = {"DmdPatternSequence": np.zeros(0), "ROIs": {"rois": _describe_rois(scan)}}
    if scan.newer_meta:
        numbers = tuple(line[:1] + 1 for line in slices)
        container["AcquisitionPlan"] = {
            "superPixelIDs": ids,
            "activeZs": numbers,
            "pixelReplacementMaps": maps,
        }
    else:
        container["AcquisitionPlan"] = np.zeros(0)
        container["ParsePlan"] = {
            "zs": np.array(scan.depths_um, np.float32)[:, None],
            "acqParsePlan": {"superPixelID": ids, "sliceIdx": slices},
            "pixelReplacementMaps": maps,
        }
    contents = {
        "linePeriod_s": scan.line_period_s,
        "dmdPixelsPerColumn": float(scan.field_shape[0]),
        "dmdPixelsPerRow": float(scan.field_shape[1]),
        "channelsSave": np.arange(1.0, scan.channels + 1),
        "acquisitionPathIdx": float(scan.path),
        "acquisitionPathName": f"Path{scan.path}",
        "AcquisitionContainer": container,
    }
    with h5py.File(path, "w", userblock_size=512, locking=False) as file:
        for name, value in contents.items():
            _put(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file, simulated by gluflow".ljust(116) + bytes(8) + b"\x00\x02IM")


def write_reference(path: Path, stack: np.ndarray, depths_um: np.ndarray, imaging_path: int) -> None:
    """Write (planes, channels, y, x) as a reference stack."""
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for plane, channel in np.ndindex(stack.shape[:2]):
            description = {
                "SLAP2ReferenceStackFileVersion": 2,
                "z": float(depths_um[plane]),
                "channel": channel + 1,
                "acquisitionPathIdx": imaging_path,
                "dmdPixel2SampleTransform": [[0.25, 0, -160], [0, 0.25, -100], [0, 0, 1]],
            }
            page = stack[plane, channel].astype(np.float32)
            tiff.write(page, description=json.dumps(description), metadata=None)


def _describe_rois(scan: Scan) -> tuple[dict, ...]:
    pixels = np.unique(np.concatenate(scan.lines)) % np.prod(scan.field_shape)
    roi = {
        "constructor": "slap2.roi.ArbitraryRoi.fromStruct",
        "targetRate": 1 / (scan.line_period_s * len(scan.lines)),
        "imagingMode": {"ClassName": np.uint32(1)},
        "shapeData": np.array(np.divmod(pixels, scan.field_shape[1])) + 1.0,
    }
    return tuple(roi | {"z": np.float32(depth)} for depth in scan.depths_um)


def _put(group: h5py.Group, name: str, value: Any) -> Any:
    """Store a dict as a struct, a tuple as a cell array, and text or numbers as themselves."""
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, member in value.items():
            _put(item, key, member)
    elif isinstance(value, tuple):
        store = group.file.require_group("#refs#")
        references = [[_put(store, str(len(store)), member).ref] for member in value]
        item, kind = group.create_dataset(name, data=np.array(references, h5py.ref_dtype)), "cell"
    elif isinstance(value, str):
        item, kind = (
            group.create_dataset(name, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]),
            "char",
        )
    else:
        array = np.atleast_2d(value)
        item = group.create_dataset(name, data=array if array.size else np.array([0, 1], np.uint64))
        kind = MATLAB_CLASSES.get(array.dtype.name, array.dtype.name)
        if not array.size:
            item.attrs["MATLAB_empty"] = np.uint8(1)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item
