"""TIFF movies: telling the dialects apart, and the plain ones, ImageJ's, MetaMorph's and tifffile's."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies import bruker, ndtiff, ome_tiff, scanimage, thorimage
from gluflow.io.movies.stack import (
    UNNAMED,
    Cycle,
    PagedArray,
    Stack,
    damaged,
    evenly_spaced,
    microns_of,
    positive,
    rate_of,
)
from gluflow.io.movies.tiff_file import Tag, TiffFile, open_tiff
from gluflow.io.movies.tiff_groups import open_sequence
from gluflow.io.movies.tiff_pages import TiffPages


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open the recording that begins with the first file."""
    return bruker.open_series(files[0]) or thorimage.complete_tiffs(_open_by_content(files, dataset))


def _open_by_content(files: tuple[Path, ...], dataset: str | None) -> Stack:
    with open_tiff(files[0]) as file:
        if ndtiff.is_ndtiff(file):
            return ndtiff.open_ndtiff(file, dataset)
        description = file.text(file.directory(file.first_at), Tag.DESCRIPTION)
        if ome_tiff.is_ome(description):
            return _open_ome(file, description, files, dataset)
        pages = TiffPages(file)
        if header := scanimage.read_header(file, pages.first.directory):
            return scanimage.open_scanimage(file, pages, header, files)
        if len(files) > 1:
            return open_sequence(files, _open_single(file, pages, description))
        return _open_single(file, pages, description)


def _open_ome(file: TiffFile, description: str, files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Single frames are joined by their names where no OME-XML describes them all."""
    if len(files) > 1 and (absent := ome_tiff.absent_companion(file.path, description)):
        stack = open_sequence(files, _stack("TIFF", TiffPages(file), {"T": 1}))
        warning = f"{absent.name} is missing, so the files are read as time points, in their names' order."
        return replace(stack, warnings=(warning,))
    stack = ome_tiff.open_ome(file, description, dataset)
    sizes = dict(zip(stack.axes, stack.array.shape, strict=True))
    is_one_frame = sizes["T"] == sizes["Z"] == 1
    return open_sequence(files, stack) if is_one_frame and len(files) > len(stack.files) else stack


def _open_single(file: TiffFile, pages: TiffPages, description: str) -> Stack:
    if description.startswith("ImageJ="):
        fields = dict(re.findall(r"(?m)^(\w+)=(.*?)\r?$", description))
        return _open_imagej(file, pages, fields)
    if shaped := _read_shaped(description):
        return _open_shaped(pages, shaped)
    entries = pages.first.directory.entries
    if Tag.ZEISS_LSM in entries:
        raise GluflowError(f"{pages.path} is a Zeiss LSM file. Export it as OME-TIFF.")
    if Tag.METAMORPH_PLANES in entries and pages.count == 1:
        count = entries[Tag.METAMORPH_PLANES][1]
        if count > 1 and not pages.extend(count):
            raise TrialError(f"{pages.path} is a compressed or truncated MetaMorph stack. Export it as TIFF.")
    return _stack("TIFF", pages, {"T": pages.count})


def _stack(name: str, pages: TiffPages, leading: dict[str, int]) -> Stack:
    shape = (*leading.values(), *pages.kind.shape)
    array = PagedArray.of_images(shape, len(pages.kind.shape), pages.dtype, pages.read)
    return Stack(name, (pages.path,), array, "".join(leading) + pages.kind.axes, assumes_time=True)


def _open_imagej(file: TiffFile, pages: TiffPages, fields: dict[str, str]) -> Stack:
    claimed = _count_field(fields, "images")
    if pages.count == 1 and claimed > 1:
        pages.extend(claimed)
    sizes = {
        "T": _count_field(fields, "frames"),
        "Z": _count_field(fields, "slices"),
        "C": _count_field(fields, "channels"),
    }
    if "C" in pages.kind.axes:  # colour pages cannot also cycle through channels: zeros fit no page count
        sizes = {"T": sizes["T"], "Z": sizes["Z"]} if sizes["C"] == 1 else {"T": 0, "Z": 0}
    long_axes = {axis: size for axis, size in sizes.items() if size != 1}
    # Slices with channels or a depth calibration keep an axis of their own, which `arrange` interprets.
    if set(long_axes) <= {"T"} or (set(long_axes) == {"Z"} and "spacing" not in fields):
        stack = _stack("ImageJ TIFF", pages, {"T": pages.count})
    elif math.prod(long_axes.values()) == pages.count:
        stack = _stack("ImageJ hyperstack", pages, long_axes)
    else:
        doubt = f"its header describes {math.prod(long_axes.values())} images, but it holds {pages.count}"
        stack = replace(_stack("ImageJ hyperstack", pages, {"T": pages.count}), doubt=doubt)
    miscounted = "images" in fields and claimed != pages.count
    warning = f"The header claims {claimed} images, but the file holds {pages.count}."
    return replace(
        stack,
        # `fps` is only the speed of playback.
        frame_rate_hz=None if stack.doubt else rate_of(fields.get("finterval"), fields.get("tunit", "s")),
        pixel_size_um=_imagej_pixel_size(file, pages, fields.get("unit", "")),
        warnings=(warning,) if miscounted else (),
        has_only_slices="Z" in long_axes and "T" not in long_axes and pages.count > 1,
        assumes_time="T" not in long_axes,
        depths_um=evenly_spaced(sizes["Z"], microns_of(fields.get("spacing"), fields.get("unit", ""))),
    )


def _count_field(fields: dict[str, str], name: str) -> int:
    return int(positive(fields.get(name)) or 1)


def _imagej_pixel_size(file: TiffFile, pages: TiffPages, unit: str) -> float | None:
    per_unit = file.numbers(pages.first.directory, Tag.X_RESOLUTION).tolist()
    return microns_of(per_unit[1] / per_unit[0], unit) if len(per_unit) == 2 and per_unit[0] else None


def _read_shaped(description: str) -> dict[str, Any] | None:
    """The JSON in which tifffile records an array's shape."""
    if not description.startswith("{") or '"shape"' not in description:
        return None
    try:
        fields = json.loads(description)
    except (ValueError, RecursionError):
        return None
    shape = fields.get("shape")
    is_shape = isinstance(shape, list) and all(type(size) is int and size > 0 for size in shape)
    return fields if is_shape else None


def _open_shaped(pages: TiffPages, fields: dict[str, Any]) -> Stack:
    shape = tuple(fields["shape"])
    page_size = math.prod(pages.kind.shape)
    count = math.prod(shape) // page_size
    if pages.count == 1 and count > 1 and fields.get("truncated") and not pages.extend(count):
        raise damaged(pages.path, f"it holds 1 of its {count} images")
    # How many of the last axes make up a page; 0 if no number of them does.
    page_ndim = next((n for n in range(2, len(shape) + 1) if math.prod(shape[-n:]) == page_size), 0)
    if count != pages.count or not page_ndim:
        return _open_appended(pages, shape, count)
    axes = str(fields.get("axes", "")).upper().replace("S", "C")
    if len(axes) != len(shape):
        # Colours are told from the frames of a short movie by coming last.
        known = pages.kind.axes.replace("CYX", "YX") if shape[-page_ndim:] == pages.kind.shape else ""
        axes = known.rjust(len(shape), UNNAMED)
    is_ours = fields.get("software") == "gluflow"
    return Stack(
        "TIFF",
        (pages.path,),
        PagedArray.of_images(shape, page_ndim, pages.dtype, pages.read),
        re.sub("[^TZCYX]", UNNAMED, axes),
        Cycle(channels=int(positive(fields.get("channels")) or 1)) if is_ours else Cycle(),
        frame_rate_hz=positive(fields.get("frame_rate_hz")),
        pixel_size_um=positive(fields.get("pixel_size_um")),
    )


def _open_appended(pages: TiffPages, shape: tuple[int, ...], count: int) -> Stack:
    """The recorded shape is that of the first piece written, or of the file that this one was cut from."""
    stack = _stack("TIFF", pages, {"T": pages.count})
    has_further_axis = sum(size > 1 for size in shape) > 3
    may_be_channels = 1 < count <= 4 and count < pages.count  # each piece could be one frame's channels
    if has_further_axis or may_be_channels:
        return replace(stack, doubt=f"its header gives the shape {shape}, but it holds {pages.count} pages")
    if count > pages.count:
        warning = f"The header claims {count} images, but the file holds {pages.count}."
        return replace(stack, warnings=(warning,))
    return stack
