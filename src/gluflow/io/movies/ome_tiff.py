"""OME-TIFF, in one file or many."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.movies.arrange import MAX_CHANNELS
from gluflow.io.movies.stack import (
    Stack,
    Stamps,
    choose_series,
    damaged,
    date_of,
    evenly_spaced,
    microns_of,
    positive,
    rate_of,
    seconds_of,
)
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


def list_files(path: Path, description: str) -> tuple[tuple[Path, ...], bool]:
    """Every file of the recording that `path` is part of, and whether that is just one frame."""
    model = _read_model(path, description)
    images = model.images
    files = tuple(dict.fromkeys(file for image in images for file in model.files_of(image)))
    pixels = images[0].findall("{*}Pixels")[0] if len(images) == 1 else Element("Pixels", SizeT="0")
    n_frames, n_planes, n_channels = (_integer(pixels, f"Size{axis}", 1) for axis in "TZC")
    return files, n_frames == n_planes == 1 and n_channels <= MAX_CHANNELS


def absent_companion(path: Path, description: str) -> Path | None:
    """The file that should hold a TIFF's OME-XML, if it is missing."""
    pointer = _parse(path, description).find("{*}BinaryOnly") if "BinaryOnly" in description else None
    holder = None if pointer is None else _holder_of(path, pointer)
    return holder if holder and not holder.is_file() else None


def read_own_time_s(path: Path, description: str) -> float:
    """The stamp in the OME-XML of a file that holds one frame, or NaN."""
    pixels = _parse(path, description).findall("{*}Image/{*}Pixels")
    is_own = len(pixels) == 1 and _integer(pixels[0], "SizeT", 1) == 1
    return float(_read_planes(pixels[0], {"C": 1}, "DeltaT", seconds_of, "s")[0]) if is_own else np.nan


def read_pixel_size(path: Path) -> float | None:
    """The pixel size in whatever OME-XML describes a TIFF."""
    description = _read_holder(path)
    if not is_ome(description) or absent_companion(path, description):
        return None
    pixels = _read_model(path, description).root.find("{*}Image/{*}Pixels")
    return None if pixels is None else _read_scales(pixels)[1]


def _holder_of(path: Path, pointer: Element) -> Path:
    return path.parent / PureWindowsPath(pointer.get("MetadataFile", "")).name


def open_ome(file: TiffFile, description: str, dataset: str | None) -> Stack:
    """Open the image that a file is part of."""
    model = _read_model(file.path, description)
    images = model.images
    image = images[choose_series(file.path, [image.get("Name", "") for image in images], dataset)]
    pixels = image.findall("{*}Pixels")[0]
    files = model.files_of(image)
    first_page = 0  # of this image in the opened file, which may hold other images too
    for block in pixels.iterfind("{*}TiffData"):
        if len(files) == 1 or model.file_of(block) == file.path:
            first_page = _integer(block, "IFD")
            break
    pages = TiffPages(file, model=first_page)
    parts = TiffParts(files, pages)
    sizes = _read_sizes(pixels, pages)
    part_table, numbers = (
        table.reshape(*sizes.values()) for table in _map_planes(model, pixels, sizes, files)
    )
    times_s = _read_planes(pixels, sizes, "DeltaT", seconds_of, "s")

    notes: tuple[str, ...] = ()
    is_present = np.array([path.exists() for path in files])
    if not is_present.all():
        axis, kept = _find_whole_channels(file.path, files, is_present, part_table, list(sizes))
        part_table, numbers, times_s = (table.take(kept, axis) for table in (part_table, numbers, times_s))
        notes = (f"Some channels' files are absent, so channel 1 is the recording's channel {kept[0] + 1}.",)
    parts.require_all(part_table, numbers)
    rate_hz, pixel_size_um = _read_scales(pixels)
    return Stack(
        "OME-TIFF",
        tuple(compress(files, is_present)),
        parts.array(part_table, numbers),
        "".join(sizes) + pages.kind.axes,
        frame_rate_hz=rate_hz,
        pixel_size_um=pixel_size_um,
        warnings=_warn_of_namesake(model),
        notes=notes,
        companion=None if model.holder in files else model.holder,
        depths_um=_read_depths(pixels, sizes),
        stamps=Stamps(times_s.reshape(times_s.shape + (1,) * len(pages.kind.shape))),
        started=date_of(image.findtext("{*}AcquisitionDate") or image.get("AcquiredDate")),
    )


def _find_whole_channels(
    opened: Path, files: tuple[Path, ...], is_present: np.ndarray, part_table: np.ndarray, axes: list[str]
) -> tuple[int, np.ndarray]:
    """The channel axis and the channels that are there. Labs delete the single frames of an unused one."""
    if "C" in axes:
        axis = axes.index("C")
        by_channel = np.moveaxis(is_present[part_table], axis, 0).reshape(part_table.shape[axis], -1)
        is_whole = by_channel.all(axis=1)
        # One absent file, however much it held, is more likely a copy gone wrong.
        if is_whole.any() and not by_channel[~is_whole].any() and (~is_present).sum() > (~is_whole).sum():
            return axis, np.flatnonzero(is_whole)
    missing = files[np.argmin(is_present)]
    raise TrialError(f"{missing} is missing, but {opened.name} lists it. Copy the whole recording.")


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
        holder = _holder_of(path, pointer)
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


def _read_planes(
    pixels: Element, sizes: dict[str, int], name: str, convert: Callable, unit: str
) -> np.ndarray:
    """One attribute of every plane, along the axes `sizes`; NaN where it is not given."""
    values = np.full(tuple(sizes.values()), np.nan)
    factor_of = cache(lambda unit: convert(1, unit) or np.nan)
    for plane in pixels.iterfind("{*}Plane"):
        if name in plane.attrib:
            place = tuple(_integer(plane, f"The{axis}") for axis in sizes)
            with suppress(IndexError, ValueError):
                values[place] = float(plane.attrib[name]) * factor_of(plane.get(f"{name}Unit", unit))
    return values


def _read_scales(pixels: Element) -> tuple[float | None, float | None]:
    """The stated rate and the pixel size. Writers that know neither put 1 for both."""
    interval, width = pixels.get("TimeIncrement"), pixels.get("PhysicalSizeX")
    if positive(interval) == positive(width) == 1:
        return None, None
    rate_hz = rate_of(interval, pixels.get("TimeIncrementUnit", "s"))
    return rate_hz, microns_of(width, pixels.get("PhysicalSizeXUnit", "um"))


def _read_depths(pixels: Element, sizes: dict[str, int]) -> list[float] | None:
    if sizes["Z"] == 1:
        return None
    positions_um = _read_planes(pixels, sizes, "PositionZ", microns_of, "um")
    depths_um = positions_um[tuple(slice(None) if axis == "Z" else 0 for axis in sizes)]
    if np.ptp(depths_um) > 0:
        return depths_um.tolist()
    return evenly_spaced(
        sizes["Z"], microns_of(pixels.get("PhysicalSizeZ"), pixels.get("PhysicalSizeZUnit", "um"))
    )
