"""Zeiss CZI, Nikon ND2, Leica LIF and Olympus VSI files, through their libraries."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gluflow.io.movies.stack import (
    UNNAMED,
    PagedArray,
    Stack,
    blaming,
    choose_series,
    damaged,
    import_extra,
    microns_of,
    positive,
    rate_of,
    steady_rate,
)

# Yields the page at each place, which gives an index for every axis that pages are spread over.
ReadPages = Callable[[Sequence[dict[str, int]]], Iterator[np.ndarray]]

_SAMPLED_TIME_STAMPS = 16  # of an ND2 file; each needs its frame's metadata parsed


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
    if len(present) < math.prod(leading.values()):  # the library would give black frames
        raise damaged(path, f"it holds {len(present)} of its {math.prod(leading.values())} images")

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        with czi.open_czi(str(path)) as file:
            for place in places:
                plane = {axis: spans[axis][0] + index for axis, index in place.items()}
                yield file.read(plane=plane, scene=scene)[..., ::-1]  # colours are stored blue first

    width_m = positive(metadata.findtext(".//Scaling/Items/Distance[@Id='X']/Value"))
    return replace(
        _stack(path, leading, "YXS", read),
        frame_rate_hz=rate_of(metadata.findtext(".//Image/Dimensions/T/Positions/Interval/Increment")),
        pixel_size_um=width_m and width_m * 1e6,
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
        in_time = np.ravel(numbers[tuple(slice(None) if axis == "T" else 0 for axis in leading)])
        rate_hz, size_um = (None, None) if file.is_legacy else _read_nd2_scales(file, in_time)

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        with nd2.ND2File(path) as file:
            for place in places:
                yield file.read_frame(numbers[tuple(place.values())]).copy()  # it is a view of the open file

    return replace(_stack(path, leading, page_axes, read), frame_rate_hz=rate_hz, pixel_size_um=size_um)


def _read_nd2_scales(file: Any, numbers: np.ndarray) -> tuple[float | None, float | None]:
    """The rate at which the frames `numbers` really came, and the pixel size if it was calibrated."""
    sampled = np.unique(np.linspace(0, len(numbers) - 1, _SAMPLED_TIME_STAMPS).astype(int))
    channels = [file.frame_metadata(int(numbers[frame])).channels[0] for frame in sampled]
    volume = channels[0].volume
    rate_hz = steady_rate(sampled, np.array([channel.time.relativeTimeMs for channel in channels]), "ms")
    return rate_hz, positive(volume.axesCalibration[0]) if volume.axesCalibrated[0] else None


def _open_lif(path: Path, dataset: str | None) -> Stack:
    liffile = import_extra("liffile", "lif", path)
    with liffile.LifFile(path) as file:
        series = choose_series(path, [image.name for image in file.images], dataset)
        image = file.images[series]
        page_axes = "".join(image.frames.frame_dims)
        coords = image.coords  # in metres and seconds
        leading = {axis: size for axis, size in image.sizes.items() if axis not in page_axes}
        if image.memory_block.offset + image.memory_block.size > path.stat().st_size:
            raise damaged(path, f"it ends within {image.name!r}")

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        with liffile.LifFile(path) as file:
            image = file.images[series]
            yield from (image.frame(**place) for place in places)

    steps = {axis: abs(values[1] - values[0]) for axis, values in coords.items() if len(values) > 1}
    size_um = microns_of(steps.get("X", 0) * 1e6)
    return replace(
        _stack(path, leading, page_axes, read), frame_rate_hz=rate_of(steps.get("T")), pixel_size_um=size_um
    )


def _open_vsi(path: Path, dataset: str | None) -> Stack:
    image = import_extra("bioio_vsi", "vsi", path).open_vsi(path)
    choose_series(path, [image.image_name or ""], dataset)

    def read(places: Sequence[dict[str, int]]) -> Iterator[np.ndarray]:
        for place in places:
            yield np.atleast_3d(image.read_plane(t=place["T"], c=place["C"], z=place["Z"]))

    times_ms = image.plane_times_ms
    rate_hz = None if times_ms is None else steady_rate(np.arange(len(times_ms)), times_ms[:, 0, 0], "ms")
    return replace(
        _stack(path, dict(zip("TCZ", image.shape_tcz, strict=True)), "YXS", read),
        files=(path, Path(image.ets_path)),
        frame_rate_hz=rate_hz,
        pixel_size_um=image.pixel_size_um and image.pixel_size_um.x,
    )
