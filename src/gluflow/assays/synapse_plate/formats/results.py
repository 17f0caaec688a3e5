"""S3T's tables, masks and singular vectors, and the time courses that it reads beside a movie."""

from pathlib import Path
from typing import cast

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.files import atomic_path
from gluflow.io.tables.grids import read_grid
from gluflow.io.tables.write import Rows, write_csv
from gluflow.rois.roi import Pixels


def write_table(path: Path, rows: Rows) -> None:
    """Write a comma-separated table as MATLAB does: NaN spelled out, and whole numbers without a point."""
    write_csv(path, ([_without_point(cell) for cell in row] for row in rows), missing="NaN")


def _without_point(cell: object) -> object:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return int(cell)
    return cell


def write_mask(path: Path, labels: np.ndarray) -> None:
    """Write a 16-bit PNG in which synapse j is 65536 − j, and the background 0."""
    if labels.max() >= 2**16:
        raise TrialError("There are more than 65,535 regions. Raise the spatial threshold.")
    _write_png(path, np.where(labels, 2**16 - labels, 0), level=3)


def read_mask(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return a label image, numbered down from the largest value."""
    from gluflow.io.annotations.label_images import read_label_image

    sheet = read_label_image(path)
    if sheet.shape != shape:
        raise TrialError(
            f"{path} has {sheet.shape} pixels, but the movie {shape}. Replace or remove the mask."
        )
    labels = np.zeros(shape, np.int32)
    for number, drawing in enumerate(reversed(sheet.drawings), 1):
        labels[cast(Pixels, drawing.geometry).indices] = number
    return labels


def write_low_rank(stem: Path, images: np.ndarray, values: np.ndarray, courses: np.ndarray) -> None:
    """Write `_eigU1.png`, `_eigS1.csv`, `_eigV1.csv` and so on. A PNG holds 32768 + U × the pixel count."""
    for index, image in enumerate(images):
        codes = np.rint(2**15 + image * image.size).clip(0, 2**16 - 1)
        _write_png(Path(f"{stem}_eigU{index + 1}.png"), codes, level=0)  # noise, which would hardly shrink
        write_csv(Path(f"{stem}_eigS{index + 1}.csv"), [[values[index]]])
        write_csv(Path(f"{stem}_eigV{index + 1}.csv"), courses[:, [index]].tolist())


def read_courses(path: Path, frames: np.ndarray, n_frames: int) -> np.ndarray:
    """Return (selected frames, k) from a file with a row for each frame of the selection or movie."""
    values = read_grid(path).block()
    values = values.T if len(values) == 1 else values
    values = values[~np.isnan(values).all(axis=1)]
    if np.isnan(values).any() or (len(values) != len(frames) and len(values) <= frames.max()):
        raise TrialError(
            f"{path} has {np.isfinite(values).all(axis=1).sum()} complete rows. Give it one for each of the "
            f"movie's {n_frames} frames, or of the {len(frames)} selected."
        )
    return values if len(values) == len(frames) else values[frames]


def _write_png(path: Path, image: np.ndarray, level: int) -> None:
    import imagecodecs

    with atomic_path(path) as partial:
        plain = imagecodecs.PNG.FILTER.NONE
        partial.write_bytes(imagecodecs.png_encode(image.astype(np.uint16, "C"), level=level, filter=plain))
