"""Superpixels: which pixels a plane's samples show."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gluflow.io.slap2.recording import Recording

Mode = Literal["raster", "both", "combined"]


@dataclass(frozen=True)
class Superpixels:
    """The distinct superpixels of one plane, and the pixels that show them, both in row-major order."""

    field_shape: tuple[int, int]
    ids: np.ndarray
    of_sample: np.ndarray  # for every sample of the cycle, an index into `ids`; -1 if it is not used
    pixels: np.ndarray  # as row * width + column
    of_pixel: np.ndarray  # for every pixel, an index into `ids`

    @property
    def are_pixels(self) -> bool:
        """Whether each superpixel shows as one pixel, in the same order."""
        return np.array_equal(self.of_pixel, np.arange(len(self.ids)))

    @property
    def box(self) -> tuple[int, int, int, int]:
        """The top, left, height and width of the pixels' bounding box."""
        y, x = np.divmod(self.pixels, self.field_shape[1])
        return int(y.min()), int(x.min()), int(np.ptp(y)) + 1, int(np.ptp(x)) + 1

    def mask(self, box: tuple[int, int, int, int]) -> np.ndarray:
        """Return which pixels are sampled, within a box that holds them all."""
        top, left, height, width = box
        y, x = np.divmod(self.pixels, self.field_shape[1])
        mask = np.zeros((height, width), bool)
        mask[y - top, x - left] = True
        return mask


def find_superpixels(recording: Recording, plane: int, mode: Mode) -> Superpixels:
    """List a plane's raster superpixels, or ("both", "combined") its integration superpixels too.

    A raster superpixel shows as the pixel that names it, except in combined mode. Otherwise every member
    pixel shows its superpixel, and integration wins over raster.
    """
    plan = recording.plan
    shape = recording.chunks[0].field_shape
    area = shape[0] * shape[1]
    layers = [0] if mode == "raster" else [0, 1]  # layer 0 is raster, and 1 integration
    used = (plan.sample_planes == plane) & np.isin(plan.ids // area, layers)
    ids = np.unique(plan.ids[used])
    of_sample = np.where(used, np.searchsorted(ids, plan.ids), -1).astype(np.int32)

    # Each claim to a pixel: the pixel, and the superpixel that would show there.
    pixels = ids % area
    owners = ids
    if mode != "raster":
        painted = ids if mode == "combined" else ids[ids >= area]
        member_pixels, member_ids = plan.members[plane]
        is_painted = np.isin(member_ids, painted)
        pixels = np.concatenate([pixels, member_pixels[is_painted]])
        owners = np.concatenate([owners, member_ids[is_painted]])
    # Of several claims to a pixel the first is kept: by layer, then the superpixel that it names.
    order = np.argsort(-(owners // area), kind="stable")
    pixels, first = np.unique(pixels[order], return_index=True)
    of_pixel = np.searchsorted(ids, owners[order][first])
    return Superpixels(shape, ids, of_sample, pixels, of_pixel)
