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

MAX_PLANES = 50_000_000  # far beyond any recording; keeps a corrupt size from exhausting memory


@dataclass(frozen=True)
class _Model:
    """The OME-XML that describes the file `opened`. `holder` is the file in which the XML lies."""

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
        was_renamed = len(files) == 1 and not files[0].exists()
        return (self.opened,) if was_renamed or not files else files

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
    pixels = image.findall("{*}Pixels")[0]
    files = model.files_of(image)
    for path in files:
        if not path.exists():
            raise TrialError(f"{path} is missing, but {file.path.name} lists it. Copy the whole recording.")
    first_page = 0  # of this image in the opened file, which may hold other images too
    for block in pixels.iterfind("{*}TiffData"):
        if len(files) == 1 or model.file_of(block) == file.path:
            first_page = _integer(block, "IFD")
            break
    pages = TiffPages(file, model=first_page)
    parts = TiffParts(files, pages)
    sizes = _read_sizes(pixels, pages)
    part_table, numbers = _map_planes(model, pixels, sizes, files)
    pages_needed = np.zeros(len(files), int)
    np.maximum.at(pages_needed, part_table, numbers + 1)
    for part, count in enumerate(pages_needed.tolist()):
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
    holder = _first_of_thorimage_series(path)
    if root.find(".//{*}TiffData") is None and holder.is_file():
        text = _read_holder(holder)
        if f'"{path.name}"' in text:
            return _Model(_parse(holder, text), holder, path)
    return _Model(root, path, path)


def _first_of_thorimage_series(path: Path) -> Path:
    """Set the name's last two numbers to one: `ChanA_001_004_017` gives `ChanA_001_001_001`."""
    stem = re.sub(r"_([0-9]+)(?=(_[0-9]+)?$)", lambda number: "_" + "1".zfill(len(number[1])), path.stem)
    return path.with_stem(stem)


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


def _integer(element: Element, name: str, default: int = 0) -> int:
    value = element.get(name, "").strip()
    return int(value) if value.isdecimal() else default


def _read_sizes(pixels: Element, pages: TiffPages) -> dict[str, int]:
    """The length of each axis that is spread over pages, slowest first."""
    order = pixels.get("DimensionOrder", "XYCZT")[:1:-1]  # reversed, without X and Y
    sizes = {axis: _integer(pixels, f"Size{axis}", 1) for axis in order}
    if sorted(order) != ["C", "T", "Z"] or not 0 < sizes["C"] * sizes["T"] * sizes["Z"] <= MAX_PLANES:
        raise damaged(pages.path, "its OME-XML gives impossible dimensions")
    stored = dict(zip(pages.kind.axes, pages.kind.shape, strict=True))
    if any(_integer(pixels, f"Size{axis}") != stored[axis] for axis in "YX"):
        raise damaged(pages.path, "its pages are not of the size that its OME-XML gives")
    if "C" in stored and sizes.pop("C") not in (1, stored["C"]):
        raise TrialError(f"{pages.path} has several colour images a frame. Export one of them.")
    return sizes


def _map_planes(
    model: _Model, pixels: Element, sizes: dict[str, int], files: tuple[Path, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """For every plane, its index into `files` and its page in that file."""
    n_planes = int(np.prod(list(sizes.values())))
    parts = np.zeros(n_planes, int)
    numbers = np.full(n_planes, -1)
    part_of_file = {file: part for part, file in enumerate(files)}
    part_of_name = {}  # spares looking on disk for each of thousands of blocks
    for block in pixels.findall("{*}TiffData") or [Element("TiffData")]:
        first = 0
        for axis, size in sizes.items():
            first = first * size + _integer(block, f"First{axis}")
        # By the OME schema, a block without a count holds one plane if it names a page, and else all.
        default_count = 1 if "IFD" in block.attrib else n_planes
        count = _integer(block, "PlaneCount", _integer(block, "NumPlanes", default_count))
        count = max(0, min(count, n_planes - first))

        name = _name_in(block)
        if name not in part_of_name:
            part_of_name[name] = part_of_file.get(model.file_of(block), 0)
        parts[first : first + count] = part_of_name[name]
        numbers[first : first + count] = _integer(block, "IFD") + np.arange(count)
    if (numbers < 0).any():
        raise damaged(model.opened, f"it lists {(numbers >= 0).sum()} of its {n_planes} images")
    return parts, numbers


def _frame_rate(pixels: Element) -> float | None:
    """From the stated interval, or else the time stamps of the first plane and channel."""
    if positive(pixels.get("TimeIncrement")):
        return rate_of(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    planes = [p for p in pixels.iterfind("{*}Plane") if not _integer(p, "TheC") and not _integer(p, "TheZ")]
    try:
        times = sorted((_integer(plane, "TheT"), float(plane.attrib["DeltaT"])) for plane in planes)
    except (KeyError, ValueError):
        return None
    if len(times) < 2 or len({frame for frame, _ in times}) < len(times):
        return None
    frames, stamps = np.array(times).T
    return steady_rate(frames, stamps, planes[0].get("DeltaTUnit", "s"))
