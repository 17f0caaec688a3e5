"""OME-TIFF, in one file or many."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.movies.stack import Stack, choose_series, damaged, microns_of, positive, rate_of, steady_rate
from gluflow.io.movies.tiff_file import Tag, TiffFile, open_tiff
from gluflow.io.movies.tiff_pages import TiffPages, TiffParts

MAX_PLANES = 50_000_000


@dataclass(frozen=True)
class _Model:
    """The OME-XML that describes the file `opened`, and the file that holds it."""

    root: Element
    holder: Path
    opened: Path

    def file_of(self, block: Element) -> Path:
        """The file that a TiffData element refers to. A renamed file still knows itself by its UUID."""
        uuid = block.find("{*}UUID")
        if uuid is None or not uuid.get("FileName"):
            return self.holder
        named = self.holder.with_name(PureWindowsPath(uuid.get("FileName", "")).name)
        is_own = (uuid.text or "").strip() == self.root.get("UUID")
        return self.holder if is_own and named != self.holder and not named.exists() else named

    @cached_property
    def names(self) -> set[str]:
        """The names that all its files had when they were saved."""
        return set(map(_name_in, self.root.iterfind(".//{*}TiffData")))

    def files_of(self, image: Element) -> tuple[Path, ...]:
        """An image's files, in the order listed."""
        if len(self.names) == 1:  # a lone file, whose old name may now be another's
            return (self.opened,)
        blocks = {_name_in(block): block for block in image.iterfind("{*}Pixels/{*}TiffData")}
        files = tuple(dict.fromkeys(map(self.file_of, blocks.values())))
        return (self.opened,) if len(files) <= 1 and not (files and files[0].exists()) else files

    @property
    def images(self) -> list[Element]:
        """The images with pixels in the opened file."""
        images = [image for image in self.root.iterfind("{*}Image") if image.find("{*}Pixels") is not None]
        return [image for image in images if self.opened in self.files_of(image)] or images


def is_ome(description: str) -> bool:
    """Whether a first page's text is OME-XML."""
    return description.lstrip().startswith("<") and bool(re.search(r"<(\w+:)?OME[\s>]", description[:4096]))


def list_files(path: Path, description: str) -> tuple[Path, ...]:
    """Every file of the recording that `path` is part of."""
    model = _read_model(path, description)
    return tuple(dict.fromkeys(file for image in model.images for file in model.files_of(image)))


def open_ome(file: TiffFile, description: str, dataset: str | None) -> Stack:
    """Open the image that a file is part of."""
    model = _read_model(file.path, description)
    images = model.images
    image = images[choose_series(file.path, [image.get("Name", "") for image in images], dataset)]
    (pixels, *_), files = image.findall("{*}Pixels"), model.files_of(image)
    for path in files:
        if not path.exists():
            raise TrialError(f"{path} is missing, but {file.path.name} lists it. Copy the whole recording.")
    here = (
        block
        for block in pixels.iterfind("{*}TiffData")
        if len(files) == 1 or model.file_of(block) == file.path
    )
    pages = TiffPages(file, model=next((_whole(block, "IFD") for block in here), 0))
    parts = TiffParts(files, pages)
    sizes = _read_sizes(pixels, pages)
    part_table, numbers = _map_planes(model, pixels, sizes, files)
    needed = np.zeros(len(files), int)
    np.maximum.at(needed, part_table, numbers + 1)
    for part, count in enumerate(needed.tolist()):
        parts.require(part, count)
    array = parts.array(part_table.reshape(*sizes.values()), numbers.reshape(*sizes.values()))
    return Stack(
        "OME-TIFF",
        files,
        array,
        "".join(sizes) + pages.kind.axes,
        frame_rate_hz=_frame_rate(pixels),
        pixel_size_um=microns_of(pixels.get("PhysicalSizeX"), pixels.get("PhysicalSizeXUnit", "um")),
        warnings=_warn_of_namesake(model),
    )


def _warn_of_namesake(model: _Model) -> tuple[str, ...]:
    if len(model.names) != 1:
        return ()
    saved_as = model.opened.parent / PureWindowsPath(*model.names).name
    if not saved_as.is_file() or saved_as.samefile(model.opened):
        return ()
    return (f"It was saved as {saved_as.name}, which is now another file. Its own pixels are read.",)


def _name_in(block: Element) -> str:
    uuid = block.find("{*}UUID")
    return "" if uuid is None else uuid.get("FileName", "")


def _read_model(path: Path, description: str) -> _Model:
    root = _parse(path, description)
    pointer = root.find("{*}BinaryOnly")
    if pointer is not None:
        holder = path.parent / PureWindowsPath(pointer.get("MetadataFile", "")).name
        if not holder.is_file():
            raise TrialError(f"{holder} is missing, but describes {path.name}. Copy the whole recording.")
        return _Model(_parse(holder, _read_holder(holder)), holder, path)
    # ThorImage lists a recording's files only in those of its first plane and time point.
    holder = path.with_stem(
        re.sub(r"_[0-9]+(?=(_[0-9]+)?$)", lambda n: "_" + "1".zfill(len(n[0]) - 1), path.stem)
    )
    if (
        root.find(".//{*}TiffData") is None
        and holder.is_file()
        and f'"{path.name}"' in (text := _read_holder(holder))
    ):
        return _Model(_parse(holder, text), holder, path)
    return _Model(root, path, path)


def _read_holder(path: Path) -> str:
    if path.suffix.lower() not in (".tif", ".tiff", ".btf"):
        return path.read_text("utf-8", "replace")
    with open_tiff(path) as file:
        return file.text(file.directory(file.first_at), Tag.DESCRIPTION)


def _parse(path: Path, text: str) -> Element:
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise damaged(path, f"its OME-XML cannot be read ({error})") from error


def _whole(element: Element, name: str, default: int = 0) -> int:
    value = element.get(name, "").strip()
    return int(value) if value.isdecimal() else default


def _read_sizes(pixels: Element, pages: TiffPages) -> dict[str, int]:
    """The length of each axis that is spread over pages, slowest first."""
    order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]
    sizes = {axis: _whole(pixels, f"Size{axis}", 1) for axis in order}
    if sorted(order) != ["C", "T", "Z"] or not 0 < sizes["C"] * sizes["T"] * sizes["Z"] <= MAX_PLANES:
        raise damaged(pages.path, "its OME-XML gives impossible dimensions")
    stored = dict(zip(pages.kind.axes, pages.kind.shape, strict=True))
    if any(_whole(pixels, f"Size{axis}") != stored[axis] for axis in "YX"):
        raise damaged(pages.path, "its pages are not of the size that its OME-XML gives")
    if "C" in stored and sizes.pop("C") not in (1, stored["C"]):
        raise TrialError(f"{pages.path} has several colour images a frame. Export one of them.")
    return sizes


def _map_planes(
    model: _Model, pixels: Element, sizes: dict[str, int], files: tuple[Path, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The file and page of every plane."""
    total = int(np.prod(list(sizes.values())))
    parts, numbers = np.zeros(total, int), np.full(total, -1)
    places, part_of = {file: part for part, file in enumerate(files)}, {}
    for block in pixels.findall("{*}TiffData") or [Element("TiffData")]:
        first = 0
        for axis, size in sizes.items():
            first = first * size + _whole(block, f"First{axis}")
        count = _whole(block, "PlaneCount", _whole(block, "NumPlanes", 1 if "IFD" in block.attrib else total))
        count = max(0, min(count, total - first))
        if (name := _name_in(block)) not in part_of:
            part_of[name] = places.get(model.file_of(block), 0)
        parts[first : first + count] = part_of[name]
        numbers[first : first + count] = _whole(block, "IFD") + np.arange(count)
    if (numbers < 0).any():
        raise damaged(model.opened, f"it lists {(numbers >= 0).sum()} of its {total} images")
    return parts, numbers


def _frame_rate(pixels: Element) -> float | None:
    """From the stated interval, or else the time stamps of the first plane and channel."""
    if positive(pixels.get("TimeIncrement")):
        return rate_of(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    planes = [p for p in pixels.iterfind("{*}Plane") if not _whole(p, "TheC") and not _whole(p, "TheZ")]
    try:
        times = sorted((_whole(plane, "TheT"), float(plane.attrib["DeltaT"])) for plane in planes)
    except (KeyError, ValueError):
        return None
    if len(times) < 2 or len({frame for frame, _ in times}) < len(times):
        return None
    frames, stamps = np.array(times).T
    return steady_rate(frames, stamps, planes[0].get("DeltaTUnit", "s"))
