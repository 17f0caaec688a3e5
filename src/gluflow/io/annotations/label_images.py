"""Images in which each ROI's pixels share a number, and the background is zero."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from gluflow.errors import GluflowError
from gluflow.io.annotations.names import MAX_ROIS
from gluflow.io.movies import open_movie
from gluflow.rois.roi import Drawing, Pixels, Sheet

# The boxes round a photograph's grey levels cover it over and over; those round ROIs do not.
_MAX_BOX_COVER = 20


def read_label_image(path: Path) -> Sheet:
    """Read an image in which each ROI's pixels share a number.

    Parameters
    ----------
    path
        A flat TIFF, PNG or `.npy` of whole numbers, with 0 for the background. In a black and white mask,
        each connected patch is an ROI.

    Returns
    -------
    Sheet
        One drawing per ROI, labelled with its number, and the image's (height, width).

    Examples
    --------
    >>> [drawing.label for drawing in read_label_image(Path("masks.png")).drawings]
    ['1', '2', '5']
    """
    image = _read_image(path)
    values, labels = np.unique(image, return_inverse=True)
    if image.dtype.kind not in "biuf" or values[0] < 0 or (values.astype(float) % 1 != 0).any():
        raise _not_labels(path, "its values are not whole numbers from 0")
    labels = labels.reshape(image.shape) + (values[0] != 0)  # from 1, with 0 kept for the background
    names = [str(int(value)) for value in values if value]
    is_black_and_white = image.dtype == bool or names in (["255"], ["65535"])
    if is_black_and_white:
        labels, count = ndimage.label(image, np.ones((3, 3)))
        names = [str(number + 1) for number in range(count)]
    elif values[0] and len(values) > 1:
        raise _not_labels(path, "it has no background of zeros")
    boxes = ndimage.find_objects(labels)
    if len(boxes) > MAX_ROIS or sum(labels[box].size for box in boxes) > _MAX_BOX_COVER * image.size:
        raise _not_labels(path, f"its {len(boxes):,} values are scattered like a photograph's")
    drawings = []
    for number, (name, (rows, columns)) in enumerate(zip(names, boxes, strict=True), 1):
        pixels = Pixels(labels[rows, columns] == number, (rows.start, columns.start))
        drawings.append(Drawing(name, "roi", "mask", pixels))
    return Sheet(str(path), tuple(drawings), shape=(image.shape[0], image.shape[1]))


def _not_labels(path: Path, reason: str) -> GluflowError:
    return GluflowError(
        f"{path} is not a label image: {reason}. Give one number to each ROI, and 0 to the rest."
    )


def _read_image(path: Path) -> np.ndarray:
    read = {".npy": _read_npy, ".png": _read_png}.get(path.suffix.lower(), _read_tiff)
    channels = read(path)
    if channels.ndim != 3 or not channels.size:
        raise _not_labels(path, "it is not a flat image")
    if len(channels) > 1 and (channels != channels[0]).any():
        raise _not_labels(path, "it has colours")
    return channels[0]


def _read_tiff(path: Path) -> np.ndarray:
    try:
        movie = open_movie(path)
        if movie.shape[0] > 1:
            raise _not_labels(path, f"it has {movie.shape[0]} frames")
        return movie.read(0, 1)[0, :3]
    except GluflowError as error:  # it is no trial, so it must not pass for a failed one
        raise GluflowError(str(error)) from error


def _read_png(path: Path) -> np.ndarray:
    from PIL import Image

    try:
        with Image.open(path) as image:
            pixels = np.moveaxis(np.atleast_3d(np.asarray(image)), -1, 0)
            return pixels[:-1] if image.mode.endswith("A") else pixels
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        if getattr(error, "errno", None):
            raise
        raise GluflowError(f"{path} cannot be read as an image ({error}). Save it again.") from error


def _read_npy(path: Path) -> np.ndarray:
    try:
        return np.squeeze(np.load(path, allow_pickle=False))[None]
    except (ValueError, EOFError) as error:
        raise GluflowError(f"{path} is not a plain array. Save the masks alone, as PNG or TIFF.") from error
