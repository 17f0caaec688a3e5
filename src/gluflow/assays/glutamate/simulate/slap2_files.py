"""Writers of valid SLAP2 files. They share no code with the reader, which they are there to test."""

import json
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

# Of the SLAP2 file format and its microscope.
MAGIC = 322379495  # marks the file's header and every line's
CLOCK_HZ = 200_000_000  # of the time stamps
FILE_HEADER_BYTES = 136
DMD_SHAPE = (800, 1280)  # rows and columns of the micromirror device
LINE_PERIOD_S = 9.63e-5
FIRST_LINE_FLAG = 8  # of a cycle
LAST_LINE_FLAG = 16
LINE_HEADER = np.dtype(
    [
        ("n_bytes", "<u4"),
        ("magic", "<u4"),
        ("line", "<u4"),
        ("acquisition", "<u4"),
        ("flags", "<u4"),
        ("x_offset", "<i2"),
        ("y_offset", "<i2"),
        ("ticks", "<u8"),
        ("z_offset", "<f4"),
        ("z_feedback", "<f4"),
    ]
)

MATLAB_CLASSES = {"float64": "double", "float32": "single"}


@dataclass(frozen=True)
class Scan:
    """One path's cycle of lines, and the variant of the format that it is written in."""

    lines: list[np.ndarray]  # each line's superpixel ids
    path: int = 1
    channels: int = 1
    field_shape: tuple[int, int] = DMD_SHAPE
    line_period_s: float = LINE_PERIOD_S
    depths_um: tuple[float, ...] = (40.0,)
    planes: list[int] | None = None  # of each line; None: all the first
    # Pixels, and their superpixels: for all planes alike, or for each.
    members: np.ndarray | list[np.ndarray] = field(default_factory=lambda: np.zeros((2, 0)))
    header_bytes: int = 40
    newer_meta: bool = False


def pack_header(scan: Scan, start_s: float = 0.0) -> bytes:
    """Return a `.dat` file's header, which is a list of numbered fields."""
    n_samples = sum(map(len, scan.lines))
    cycle_bytes = len(scan.lines) * scan.header_bytes + 2 * scan.channels * n_samples
    n_rows, n_columns = scan.field_shape
    high_ticks, low_ticks = divmod(round(start_s * CLOCK_HZ), 2**32)
    fields = [
        FILE_HEADER_BYTES,  # where the first cycle begins
        scan.header_bytes,
        scan.path - 1,
        cycle_bytes,
        len(scan.lines),
        n_samples,
        n_columns,
        n_rows,
        scan.channels,
        2**scan.channels - 1,  # a bit for each channel that is saved
        len(scan.depths_um),
        0,
        CLOCK_HZ,
        low_ticks,
        high_ticks,
    ]
    numbered = [word for pair in enumerate(fields) for word in pair]
    version = 2
    return struct.pack("<34I", MAGIC, version, FILE_HEADER_BYTES, *numbered, MAGIC)


def pack_cycles(
    scan: Scan, samples: np.ndarray, start_s: float, online: np.ndarray | None = None
) -> np.ndarray:
    """Return the bytes of samples (cycles, channels, samples) and offsets (cycles, lines, [z, y, x])."""
    n_cycles = len(samples)
    n_lines = len(scan.lines)
    counts = np.array([len(ids) for ids in scan.lines])
    headers = np.zeros((n_cycles, n_lines), LINE_HEADER)
    headers["n_bytes"] = scan.header_bytes + 2 * scan.channels * counts
    headers["magic"] = MAGIC
    headers["line"] = np.arange(n_lines)
    headers["acquisition"] = 1
    headers["flags"][:, 0] |= FIRST_LINE_FLAG
    headers["flags"][:, -1] |= LAST_LINE_FLAG
    times_s = start_s + scan.line_period_s * np.arange(n_cycles * n_lines).reshape(n_cycles, n_lines)
    headers["ticks"] = np.round(times_s * CLOCK_HZ)
    if online is not None:
        headers["z_offset"], headers["y_offset"], headers["x_offset"] = np.moveaxis(online, 2, 0)
    words = headers.view("<i2").reshape(n_cycles, n_lines, LINE_HEADER.itemsize // 2)
    words = words[:, :, : scan.header_bytes // 2]  # some files have shorter headers
    pieces = []
    for line, stored in enumerate(np.split(samples.astype("<i2"), np.cumsum(counts)[:-1], axis=2)):
        pieces += [words[:, line], stored.reshape(n_cycles, scan.channels * counts[line])]
    return np.concatenate(pieces, axis=1).view(np.uint8)


def write_meta(path: Path, scan: Scan) -> None:
    """Write a `.meta` file as MATLAB 7.3 does."""
    planes = scan.planes or [0] * len(scan.lines)
    ids = tuple(line.astype(np.uint32) for line in scan.lines)
    slices = tuple(np.full(len(line), plane, np.uint32) for line, plane in zip(ids, planes, strict=True))
    by_plane = scan.members if isinstance(scan.members, list) else [scan.members] * len(scan.depths_um)
    maps = tuple(members.astype(np.uint32) for members in by_plane)
    container: dict[str, Any] = {
        "DmdPatternSequence": np.zeros(0),
        "ROIs": {"rois": _describe_rois(scan, maps)},
    }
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


def _describe_rois(scan: Scan, maps: tuple[np.ndarray, ...]) -> tuple[dict, ...]:
    """Give each plane one ROI of all its pixels."""
    named = np.unique(np.concatenate(scan.lines)) % np.prod(scan.field_shape)
    return tuple(
        {
            "constructor": "slap2.roi.ArbitraryRoi.fromStruct",
            "targetRate": 1 / (scan.line_period_s * len(scan.lines)),
            "imagingMode": {"ClassName": np.uint32(1)},
            "shapeData": np.array(np.divmod(members[0] if members.size else named, scan.field_shape[1]))
            + 1.0,
            "z": np.float32(depth),
        }
        for depth, members in zip(scan.depths_um, maps, strict=True)
    )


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
        characters = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
        item, kind = group.create_dataset(name, data=characters), "char"
    else:
        array = np.atleast_2d(value)
        item = group.create_dataset(name, data=array if array.size else np.array([0, 1], np.uint64))
        kind = MATLAB_CLASSES.get(array.dtype.name, array.dtype.name)
        if not array.size:
            item.attrs["MATLAB_empty"] = np.uint8(1)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item
