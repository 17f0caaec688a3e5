"""Compressed, tiled and bit-packed TIFF pages, decoded by tifffile."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gluflow.errors import TrialError
from gluflow.formats.movies.tiff_file import TiffFile
from gluflow.formats.movies.tiff_pages import Page


class Decoder:
    """Decodes pages by the rules of the one numbered `model`."""

    def __init__(self, path: Path, model: int) -> None:
        try:
            # The dialects are switched off because they would make tifffile parse every page.
            with tifffile.TiffFile(path, is_scanimage=False, is_lsm=False, is_ndpi=False) as file:
                first: Any = file.pages[model]
                self._decode, self._shape, self._tables = first.decode, first.shaped, first.jpegtables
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
