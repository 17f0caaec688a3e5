"""Pages that are spread over several TIFF files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gluflow.errors import TrialError
from gluflow.formats.movies.stack import PagedArray, damaged
from gluflow.formats.movies.tiff_file import open_tiff
from gluflow.formats.movies.tiff_pages import TiffPages


class TiffParts:
    """Files whose pages match those of `model`. Each is opened when first read."""

    def __init__(self, paths: Sequence[Path], model: TiffPages) -> None:
        self._paths, self._model = paths, model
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
        table = numbers.astype(np.int64) * len(self._paths) + parts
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
        self.require(part, int(numbers.max()) + 1)
        return self.pages(part).read(numbers)

    def require(self, part: int, count: int) -> None:
        """Check that a file has at least so many pages."""
        if count > 1 and self.pages(part).count < count:
            raise damaged(self._paths[part], f"it holds {self.pages(part).count} of its {count} images")
