"""Zeiss CZI, Nikon ND2, Leica LIF and Olympus VSI files, through their libraries."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.movies import czi_times
from gluflow.io.movies.stack import (
    UNNAMED,
    PagedArray,
    Stack,
    Stamps,
    blaming,
    choose_series,
    damaged,
    date_of,
    evenly_spaced,
    import_extra,
    microns_of,
    positive,
    rate_of,
)

# Yields the page at each place, which gives an index for every axis that pages are spread over.
ReadPages = Callable[[Sequence[dict[str, int]]], Iterator[np.ndarray]]


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open a file, or the chosen one of its series, scenes or positions."""
    openers = {".czi": _open_czi, ".nd2": _open_nd2, ".lif": _open_lif, ".vsi": _open_vsi}
    with blaming(files[0]):
        return openers[files[0].suffix.lower()](files[0], dataset)


def _stack(path: Path, leading: Mapping[str, int], page_axes: str, read: ReadPages) -> Stack:
    """Read the first and the last page to learn their shape and type, and that both are there."""
    ends = [dict.fromkeys(leading, 0), {axis: size - 1 for axis, size in leading.items()}]
    first, _ = map(np.array, read(ends))

    def read_pages(numbers: np.ndarray) -> np.ndarray:
        # A last axis of one is added and dropped again, so that a file without leading axes works too.
        indices = np.transpose(np.unravel_index(numbers, (*leading.values(), 1)))[:, :-1].tolist()
        places = [dict(zip(leading, index, strict=True)) for index in indices]
        pages = np.empty((len(numbers), *first.shape), first.dtype)
        with blaming(path):
            for row, page in enumerate(read(places)):
                pages[row] = page
        return pages

    shape = (*leading.values(), *first.shape)
    axes = [axis if axis in "TZCYX" else UNNAMED for axis in (*leading, *page_axes.replace("S", "C"))]
    named = "".join(
        axis if size > 1 or axis in "YX" else UNNAMED for axis, size in zip(axes, shape, strict=True)
    )
    array = PagedArray.of_images(shape, first.ndim, first.dtype, read_pages)
    return Stack(path.suffix[1:].upper(), (path,), array, named)


def _open_czi(path: Path, dataset: str | None) -> Stack:
    czi = import_extra("pylibCZIrw.czi", "czi", path)
    with czi.open_czi(str(path)) as file:
        scenes = sorted(file.scenes_bounding_rectangle) or [None]
        names = [f"scene {number + 1}" for number in range(len(scenes))]
        scene = scenes[choose_series(path, names, dataset)]
        spans = {axis: span for axis, span in file.total_bounding_box.items() if axis not in "XY"}
        metadata = ElementTree.fromstring(file.raw_metadata)
        present = _list_czi_planes(file, list(spans))
    leading = {axis: stop - start for axis, (start, stop) in spans.items()}
    if leading.get("H", 1) > 1:
        raise GluflowError(
            f"{path} holds raw Airyscan or structured-illumination data, with {leading['H']} images for each "
            "frame. Process it in ZEN, and save the result as CZI."
        )
    if len(present) < math.prod(leading.values()):  # the library would give black frames
        raise damaged(path, f"it holds {len(present)} of its {math.prod(leading.values())} images")

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        with czi.open_czi(str(path)) as file:
            for place in places:
                plane = {axis: spans[axis][0] + index for axis, index in place.items()}
                yield file.read(plane=plane, scene=scene)[..., ::-1]  # colours are stored blue first

    width_m = positive(metadata.findtext(".//Scaling/Items/Distance[@Id='X']/Value"))
    spacing_m = positive(metadata.findtext(".//Scaling/Items/Distance[@Id='Z']/Value"))
    stack = _stack(path, leading, "YXS", read)
    return replace(
        stack,
        frame_rate_hz=rate_of(metadata.findtext(".//Image/Dimensions/T/Positions/Interval/Increment")),
        pixel_size_um=width_m and width_m * 1e6,
        depths_um=evenly_spaced(leading.get("Z", 1), spacing_m and spacing_m * 1e6),
        stamps=czi_times.read_stamps(path, leading.get("T", 1), stack.axes),
        started=date_of(metadata.findtext(".//Image/AcquisitionDateAndTime")),
    )


def _list_czi_planes(file: Any, axes: list[str]) -> set[tuple]:
    planes = set()

    def note(_: int, block: Any) -> bool:
        place = block.coordinate.to_dict()
        planes.add(tuple(place.get(axis) for axis in axes))
        return True

    file.enumerate_subblocks(note)
    return planes


def _open_nd2(path: Path, dataset: str | None) -> Stack:
    nd2 = import_extra("nd2", "nd2", path)
    with nd2.ND2File(path) as file:
        loops = {axis: size for axis, size in file.sizes.items() if axis not in "CYXS"}
        page_axes = "".join(axis for axis in "CYXS" if axis in file.sizes)
        position = choose_series(path, [f"position {n + 1}" for n in range(loops.get("P", 1))], dataset)
        numbers = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
        numbers = numbers[tuple(position if axis == "P" else slice(None) for axis in loops)]
        leading = {axis: size for axis, size in loops.items() if axis != "P"}
        # The library gives zeros for a frame that was never written, and has no public way to tell.
        stored = getattr(file._rdr, "_frame_offsets", None)
        if stored is not None and not set(numbers.ravel().tolist()) <= set(stored):
            raise damaged(path, f"it holds {len(stored)} of its {math.prod(loops.values())} frames")
        has_metadata = not file.is_legacy
        size_um, spacing_um = _read_nd2_scales(file) if has_metadata else (None, None)

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        with nd2.ND2File(path) as file:
            for place in places:
                yield file.read_frame(numbers[tuple(place.values())]).copy()  # it is a view of the open file

    def read_times_s(frames: np.ndarray) -> np.ndarray:
        with blaming(path), nd2.ND2File(path) as file:
            times = [file.frame_metadata(frame).channels[0].time for frame in frames.tolist()]
        return np.array([time.relativeTimeMs for time in times]) / 1000

    keys = np.reshape(numbers, np.shape(numbers) + (1,) * len(page_axes))
    return replace(
        _stack(path, leading, page_axes, read),
        pixel_size_um=size_um,
        depths_um=evenly_spaced(leading.get("Z", 1), spacing_um),
        stamps=Stamps(keys, read_times_s) if has_metadata else None,
    )


def _read_nd2_scales(file: Any) -> tuple[float | None, float | None]:
    """The pixel size and the planes' spacing, where they were calibrated."""
    volume = file.frame_metadata(0).channels[0].volume
    steps_um = [
        positive(step) if is_known else None
        for step, is_known in zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    ]
    return steps_um[0], steps_um[2]


def _open_lif(path: Path, dataset: str | None) -> Stack:
    liffile = import_extra("liffile", "lif", path)
    with liffile.LifFile(path) as file:
        series = choose_series(path, [image.name for image in file.images], dataset)
        image = file.images[series]
        page_axes = "".join(image.frames.frame_dims)
        coords = image.coords  # in metres and seconds
        leading = {axis: size for axis, size in image.sizes.items() if axis not in page_axes}
        dates = image.timestamps
        if image.memory_block.offset + image.memory_block.size > path.stat().st_size:
            raise damaged(path, f"it ends within {image.name!r}")

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        with liffile.LifFile(path) as file:
            image = file.images[series]
            yield from (image.frame(**place) for place in places)

    steps = {axis: abs(values[1] - values[0]) for axis, values in coords.items() if len(values) > 1}
    size_um = microns_of(steps.get("X", 0) * 1e6)
    stack = replace(
        _stack(path, leading, page_axes, read),
        frame_rate_hz=rate_of(steps.get("T")),
        pixel_size_um=size_um,
        depths_um=evenly_spaced(leading.get("Z", 1), microns_of(steps.get("Z"), "m")),
    )
    if dates is None or len(dates) != math.prod(leading.values()):  # one for each page, in the order stored
        return stack
    times_s = (dates - dates[0]) / np.timedelta64(1, "s")
    stamps = Stamps(times_s.reshape(*leading.values(), *[1] * len(page_axes)))
    return replace(stack, stamps=stamps, started=dates[0].item())


def _open_vsi(path: Path, dataset: str | None) -> Stack:
    image = import_extra("bioio_vsi", "vsi", path).open_vsi(path)
    choose_series(path, [image.image_name or ""], dataset)

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        for place in places:
            yield np.atleast_3d(image.read_plane(t=place["T"], c=place["C"], z=place["Z"]))

    times_ms = image.plane_times_ms
    return replace(
        _stack(path, dict(zip("TCZ", image.shape_tcz, strict=True)), "YXS", read),
        files=(path, Path(image.ets_path)),
        stamps=None if times_ms is None else Stamps.along_time(times_ms[:, 0, 0] / 1000, "TCZYXS"),
        pixel_size_um=image.pixel_size_um and image.pixel_size_um.x,
    )
