"""The pages of a TIFF movie: in one file or several, plain or compressed.

Acquisition software spaces its pages evenly, so they are counted from a few samples and read in long
stretches. Each page's own offset is compared with the prediction as it passes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.movies.stack import PagedArray, damaged
from gluflow.io.movies.tiff_file import Directory, Tag, TiffFile, open_tiff, read_into

_BLOCK_BYTES = 2**19  # stays in the processor's cache between being read and being unpacked
_SAMPLED_PAGES = 6  # checked when a file is opened; the rest are checked as they are read

# Values of TIFF 6.0's tags.
_NO_ENCODING = (1, 1, 1)  # no compression, no predictor, and the usual order of bits
_SEPARATE_PLANES = 2  # PlanarConfiguration: one colour after the other
_THUMBNAIL_BIT = 1  # of NewSubfileType
_SAMPLE_FORMATS = {1: "u", 2: "i", 3: "f", 4: "u"}  # as NumPy's kinds; 4 is "undefined"


class PageKind(NamedTuple):
    """What pages of one movie have in common."""

    shape: tuple[int, ...]
    axes: str
    bits: int
    sample_format: int
    encoding: tuple[int, ...]


class Page(NamedTuple):
    """One page, and where its pixels lie. `is_plain` says that they are one stretch, ready to use."""

    directory: Directory
    kind: PageKind
    offsets: list[int]
    sizes: list[int]
    is_plain: bool


@dataclass(frozen=True)
class _Spacing:
    """Where the pages after the first lie. The first often carries more text."""

    second: Page
    directory_step: int
    pixel_step: int

    def directory_at(self, number: int) -> int:
        return self.second.directory.at + (number - 1) * self.directory_step

    def pixels_at(self, number: Any) -> Any:
        return self.second.offsets[0] + (number - 1) * self.pixel_step


def read_page(file: TiffFile, at: int) -> Page:
    """Parse the page whose directory is at a byte offset, and check that its pixels are in the file."""
    directory = file.directory(at)
    kind = _read_kind(file, directory)
    tiled = Tag.TILE_OFFSETS in directory.entries
    offsets = file.numbers(directory, Tag.TILE_OFFSETS if tiled else Tag.STRIP_OFFSETS).tolist()
    sizes = file.numbers(directory, Tag.TILE_BYTES if tiled else Tag.STRIP_BYTES).tolist()
    raw_bytes = math.prod(kind.shape) * kind.bits // 8
    is_raw = kind.encoding == _NO_ENCODING and kind.bits in (8, 16, 32, 64) and not tiled
    if is_raw and len(offsets) == 1 and not sizes:
        sizes = [raw_bytes]
    if not offsets or len(offsets) != len(sizes) or not raw_bytes:
        raise damaged(file.path, f"the page at byte {at:,} has no pixels")
    ends = [offset + size for offset, size in zip(offsets, sizes, strict=True)]
    is_plain = is_raw and offsets[1:] == ends[:-1] and sum(sizes) >= raw_bytes
    end = offsets[0] + raw_bytes if is_plain else max(ends)
    if end > file.size:
        raise damaged(file.path, f"it ends at byte {file.size:,}, but a page reaches byte {end:,}")
    return Page(directory, kind, offsets, sizes, is_plain)


def _read_kind(file: TiffFile, directory: Directory) -> PageKind:
    shape = (file.number(directory, Tag.HEIGHT, 0), file.number(directory, Tag.WIDTH, 0))
    bits = file.number(directory, Tag.BITS, 1)
    sample_format = file.number(directory, Tag.SAMPLE_FORMAT, 1)
    encoding = tuple(
        file.number(directory, tag, 1) for tag in (Tag.COMPRESSION, Tag.PREDICTOR, Tag.FILL_ORDER)
    )
    samples = file.number(directory, Tag.SAMPLES, 1)
    if samples == 1:
        return PageKind(shape, "YX", bits, sample_format, encoding)
    if file.number(directory, Tag.PLANAR, 1) == _SEPARATE_PLANES:
        return PageKind((samples, *shape), "CYX", bits, sample_format, encoding)
    return PageKind((*shape, samples), "YXC", bits, sample_format, encoding)


class TiffPages:
    """The equally shaped pages of a file, thumbnails aside. Safe to read from several threads.

    With a `model`, every page is counted, and only those like the page of that number can be read.
    """

    def __init__(self, file: TiffFile, model: int | None = None) -> None:
        self.path = file.path
        self._size = file.size
        self._model = model
        starts = file.walk()[model:] if model else [file.first_at]
        if not len(starts):
            raise damaged(file.path, f"it has no page {model}")
        self.first = read_page(file, int(starts[0]))
        self.kind = self.first.kind
        self.dtype = self._find_dtype()
        self._is_swapped = not np.dtype(file.order + "u2").isnative
        self._page_bytes = math.prod(self.kind.shape) * self.dtype.itemsize
        self._spacing = None if model else self._find_spacing(file)
        self._directories: np.ndarray | None = None
        self.count = self._count_evenly(file, self._spacing) if self._spacing else 0
        if not self.count:
            self._spacing = None
            self._directories = self._list_directories(file)
            self.count = len(self._directories)

    def extend(self, count: int) -> bool:
        """Adopt the pages that follow a lone directory, as ImageJ writes beyond 4 GB.

        Returns False if the file was never laid out for them, and raises TrialError if it was cut short.
        """
        start = self.first.offsets[0]
        spare = self._size - start - self._page_bytes
        if not self.first.is_plain or spare < (count - 1) * self._page_bytes:
            if self.first.is_plain and spare > 0 and self.first.directory.at < start:
                raise damaged(self.path, f"it holds {1 + spare // self._page_bytes} of its {count} images")
            return False
        second = self.first._replace(offsets=[start + self._page_bytes])
        self._spacing = _Spacing(second, directory_step=0, pixel_step=self._page_bytes)
        self.count = count
        return True

    def description(self, file: TiffFile, number: int) -> str:
        """A page's ImageDescription."""
        return file.text(file.directory(self._directory_at(number)), Tag.DESCRIPTION)

    def read(self, numbers: np.ndarray) -> np.ndarray:
        """Read pages, counted from 0, in native byte order."""
        pages = np.empty((len(numbers), *self.kind.shape), self.dtype)
        with open_tiff(self.path) as file:
            spacing = self._spacing
            if spacing and not self._read_evenly(file, spacing, numbers, pages):
                self._give_up_spacing(file)
                spacing = None
            if not spacing:
                for number, target in zip(numbers.tolist(), pages, strict=True):
                    self._read_page(file, number, target)
        return pages

    def _find_dtype(self) -> np.dtype:
        letter = _SAMPLE_FORMATS.get(self.kind.sample_format)
        size = next((size for size in (1, 2, 4, 8) if self.kind.bits <= 8 * size), None)
        if not letter or not size or (letter, size) == ("f", 1):
            raise TrialError(f"{self.path} has an unusual pixel type. Save it with integers or floats.")
        return np.dtype(f"{letter}{size}")

    def _directory_at(self, number: int) -> int:
        spacing = self._spacing
        if spacing:
            return spacing.directory_at(number) if number else self.first.directory.at
        assert self._directories is not None
        return int(self._directories[number])

    def _find_spacing(self, file: TiffFile) -> _Spacing | None:
        """Take the spacing from the second and third pages, if the first three are plain and alike."""
        pages = [self.first]
        while len(pages) < 3 and pages[-1].is_plain and pages[-1].directory.next_at:
            pages.append(read_page(file, pages[-1].directory.next_at))
        if len(pages) < 3 or not all(page.is_plain and page.kind == self.kind for page in pages):
            return None
        _, second, third = pages
        directory_step = third.directory.at - second.directory.at
        pixel_step = third.offsets[0] - second.offsets[0]
        if directory_step <= 0 or pixel_step < self._page_bytes:
            return None
        return _Spacing(second, directory_step, pixel_step)

    def _predicted(self, file: TiffFile, spacing: _Spacing, number: int) -> Page | None:
        """Return a page if it lies where the spacing says."""
        try:
            page = read_page(file, spacing.directory_at(number))
        except TrialError:
            return None
        fits = page.is_plain and page.kind == self.kind and page.offsets[0] == spacing.pixels_at(number)
        return page if fits else None

    def _count_evenly(self, file: TiffFile, spacing: _Spacing) -> int:
        """Count the pages by bisection; 0 unless the chain of directories ends where the pattern does."""
        last = 2  # the last page known to follow the pattern
        last_possible = 1 + (file.size - self._page_bytes - spacing.pixels_at(1)) // spacing.pixel_step
        guess = last_possible  # most files end with their last page
        while last < last_possible:
            if self._predicted(file, spacing, guess):
                last = guess
            else:
                last_possible = guess - 1
            guess = (last + last_possible + 1) // 2

        sampled = {last - (last - 1) * part // _SAMPLED_PAGES for part in range(_SAMPLED_PAGES)}
        for number in sampled | {last - 1}:
            page = self._predicted(file, spacing, number)
            next_at = spacing.directory_at(number + 1) if number < last else 0
            if not page or page.directory.next_at != next_at:
                return 0
        return last + 1

    def _list_directories(self, file: TiffFile) -> np.ndarray:
        directories = file.walk()
        second_and_last = (*directories[1:2], *directories[2:][-1:])
        alike = [read_page(file, int(at)).kind == self.kind for at in second_and_last]
        if all(alike) or self._model is not None:
            return directories
        pages = [read_page(file, int(at)) for at in directories]
        kept = [
            page for page in pages if not file.number(page.directory, Tag.SUBFILE_TYPE, 0) & _THUMBNAIL_BIT
        ]
        if not kept or any(page.kind != self.kind for page in kept):
            raise self._mixed_pages()
        return np.array([page.directory.at for page in kept])

    def _mixed_pages(self) -> TrialError:
        return TrialError(f"{self.path} has pages of different sizes or types. Save the movie on its own.")

    def _give_up_spacing(self, file: TiffFile) -> None:
        directories = self._list_directories(file)
        if len(directories) != self.count:
            raise damaged(self.path, f"it has {len(directories)} pages where its layout showed {self.count}")
        self._directories = directories
        self._spacing = None

    def _read_evenly(self, file: TiffFile, spacing: _Spacing, numbers: np.ndarray, pages: np.ndarray) -> bool:
        """Read each run of consecutive pages at once. False if a page was not where it should be."""
        # Page 0 is outside the pattern, so page 1 always starts a run.
        is_start = (np.diff(numbers, prepend=-2) != 1) | (numbers == 1)
        starts = np.flatnonzero(is_start).tolist()
        for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=False):
            number = int(numbers[start])
            run = pages[start:stop]
            if not number or spacing.pixel_step == self._page_bytes:
                at = spacing.pixels_at(number) if number else self.first.offsets[0]
                read_into(self.path, file.descriptor, run, at)
            elif not self._read_spaced(file, spacing, number, run):
                return False
        if self._is_swapped:
            pages.byteswap(inplace=True)
        return True

    def _read_spaced(self, file: TiffFile, spacing: _Spacing, number: int, run: np.ndarray) -> bool:
        """Fill `run` from page `number` on, where directories lie between the pages' pixels.

        Each directory's pointer to its pixels is read along with them. False if any is not as predicted.
        """
        if spacing.directory_step != spacing.pixel_step:
            return False
        step = spacing.pixel_step
        pixels_at = spacing.pixels_at(1)
        pointer_type, _, pointer_at = file.locate(spacing.second.directory, Tag.STRIP_OFFSETS)
        # The bytes that hold page 1's pixels and its pointer. Each later page's lie `step` further on.
        span_at = min(pixels_at, pointer_at)
        span_bytes = max(pixels_at + self._page_bytes, pointer_at + pointer_type.itemsize) - span_at
        if span_bytes > 2 * step:
            return False

        targets = run.reshape(len(run), -1).view(np.uint8)
        pointers = np.empty(len(run), np.int64)
        pages_per_block = max(1, _BLOCK_BYTES // step)
        block = np.empty((min(pages_per_block, len(run)) - 1) * step + span_bytes, np.uint8)
        for start in range(0, len(run), pages_per_block):
            skipped = (number + start - 1) * step
            if pages_per_block == 1:  # large pages go straight to their place
                read_into(self.path, file.descriptor, targets[start], pixels_at + skipped)
                pointer = file.read(pointer_at + skipped, pointer_type.itemsize)
                pointers[start] = np.frombuffer(pointer, pointer_type)[0]
                continue
            count = min(pages_per_block, len(run) - start)
            read_into(self.path, file.descriptor, block[: (count - 1) * step + span_bytes], span_at + skipped)
            targets[start : start + count] = np.ndarray(
                (count, self._page_bytes), np.uint8, block, offset=pixels_at - span_at, strides=(step, 1)
            )
            pointers[start : start + count] = np.ndarray(
                count, pointer_type, block, offset=pointer_at - span_at, strides=(step,)
            )
        return np.array_equal(pointers, spacing.pixels_at(number + np.arange(len(run))))

    def _read_page(self, file: TiffFile, number: int, target: np.ndarray) -> None:
        page = read_page(file, self._directory_at(number))
        if page.kind != self.kind:
            raise self._mixed_pages()
        if not page.is_plain:
            self._decoder.decode(file, page, target)
            return
        read_into(self.path, file.descriptor, target, page.offsets[0])
        if self._is_swapped:
            target.byteswap(inplace=True)

    @cached_property
    def _decoder(self) -> Any:
        return Decoder(self.path, self._model or 0)


# Compressed, tiled and bit-packed pages


class Decoder:
    """Decodes pages with tifffile, by the rules of the one numbered `model`."""

    def __init__(self, path: Path, model: int) -> None:
        import tifffile  # plain files do without it

        try:
            # The dialects are switched off because they would make tifffile parse every page.
            with tifffile.TiffFile(path, is_scanimage=False, is_lsm=False, is_ndpi=False) as file:
                first: Any = file.pages[model]
                self._decode = first.decode
                self._shape = first.shaped
                self._tables = first.jpegtables
                self._count = int(np.prod(first.chunked))
        except (ValueError, TypeError, IndexError, ArithmeticError) as error:
            raise _undecodable(path, error) from error

    def decode(self, file: TiffFile, page: Page, target: np.ndarray) -> None:
        """Fill `target` with a page's strips or tiles."""
        if len(page.offsets) != self._count:
            raise _undecodable(file.path, f"{len(page.offsets)} of {self._count} strips")
        image = target.reshape(self._shape)
        for index, (offset, size) in enumerate(zip(page.offsets, page.sizes, strict=True)):
            data = file.read(offset, size)
            try:
                segment, (sample, z, y, x, _), shape = self._decode(data, index, jpegtables=self._tables)
                place = image[sample, z : z + shape[0], y : y + shape[1], x : x + shape[2]]
                place[...] = segment[: place.shape[0], : place.shape[1], : place.shape[2]]
            except (ValueError, TypeError, RuntimeError, IndexError) as error:
                raise _undecodable(file.path, error) from error


def _undecodable(path: Path, cause: object) -> TrialError:
    return TrialError(
        f"{path} has a page that cannot be decoded ({cause}). "
        "If the file is not corrupt, save it again without compression."
    )


# Pages spread over several files


class TiffParts:
    """Files whose pages match those of `model`. Each is opened when first read."""

    def __init__(self, paths: Sequence[Path], model: TiffPages) -> None:
        self._paths = paths
        self._model = model
        self._opened = {model.path: model}

    def pages(self, part: int) -> TiffPages:
        """Open one file."""
        path = self._paths[part]
        if path in self._opened:
            return self._opened[path]
        with open_tiff(path) as file:
            pages = TiffPages(file)
        if (pages.kind.shape, pages.dtype) != (self._model.kind.shape, self._model.dtype):
            raise TrialError(
                f"{path} has {pages.kind.shape} {pages.dtype} pixels, unlike {self._model.path.name} of the "
                "same recording. Move it away if it does not belong."
            )
        if pages.count > 1:  # single frames come in their tens of thousands
            self._opened[path] = pages
        return pages

    def array(self, parts: np.ndarray, numbers: np.ndarray) -> PagedArray:
        """The array whose leading axes hold page `numbers` of the files `parts`."""
        table = numbers.astype(np.int64) * len(self._paths) + parts  # one key for both; `_read` splits it
        return PagedArray(table, self._model.kind.shape, self._model.dtype, self._read)

    def _read(self, keys: np.ndarray) -> np.ndarray:
        numbers, parts = np.divmod(keys, len(self._paths))
        if (parts == parts[0]).all():
            return self._read_part(int(parts[0]), numbers)
        pages = np.empty((len(keys), *self._model.kind.shape), self._model.dtype)
        for part in np.unique(parts).tolist():
            pages[parts == part] = self._read_part(part, numbers[parts == part])
        return pages

    def _read_part(self, part: int, numbers: np.ndarray) -> np.ndarray:
        self._require(part, int(numbers.max()) + 1)
        return self.pages(part).read(numbers)

    def require_all(self, parts: np.ndarray, numbers: np.ndarray) -> None:
        """Check that the files `parts` reach as far as the pages `numbers`."""
        pages_needed = np.zeros(len(self._paths), int)
        np.maximum.at(pages_needed, parts.ravel(), numbers.ravel() + 1)
        for part, count in enumerate(pages_needed.tolist()):
            self._require(part, count)

    def _require(self, part: int, count: int) -> None:
        """Check that a file has at least so many pages."""
        if count > 1 and self.pages(part).count < count:
            raise damaged(self._paths[part], f"it holds {self.pages(part).count} of its {count} images")
