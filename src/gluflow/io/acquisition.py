"""How the movies were recorded."""

from pydantic import Field, field_validator

from gluflow.schema import Section


class AcquisitionSettings(Section):
    """How the movies were recorded. What is left empty is read from the files."""

    frame_rate_hz: float | None = Field(default=None, gt=0, le=100_000)
    """Frames per second, for one plane. You must give it if the files do not record it."""
    pixel_size_um: float | None = Field(default=None, gt=0)
    """The width of a pixel."""
    channels: int | None = Field(default=None, ge=1, le=16)
    """The number of channels that alternate from image to image, if the files do not say."""
    flyback_lines: int = Field(default=0, ge=0)
    """Scan lines to drop from the top of every frame."""
    crop_left_px: int = Field(default=0, ge=0)
    """Columns to drop from the left of every frame."""
    crop_right_px: int = Field(default=0, ge=0)
    """Columns to drop from the right of every frame."""
    planes: int | None = Field(default=None, ge=1, le=10_000)
    """The number of planes that the images cycle through, if the files do not say, or say it wrongly."""
    plane: int | None = Field(default=None, ge=1)
    """The plane to analyse, from 1. Empty: the glutamate assay takes every plane; the others need one."""
    axes: str | None = None
    """The stored axes in order, such as TCYX: time, plane (Z), channel, scan line (Y), column (X)."""
    dataset: str | None = None
    """Which movie to read from a file with several: an HDF5 or Zarr path, or a series' name or number."""

    @property
    def corner_px(self) -> tuple[int, int]:
        """The y and x, in a saved frame, of the first pixel that is kept."""
        return self.flyback_lines, self.crop_left_px

    def saved_shape(self, kept_shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the height and width of a saved frame, given those of what is kept of it."""
        return kept_shape[0] + self.flyback_lines, kept_shape[1] + self.crop_left_px + self.crop_right_px

    @field_validator("axes")
    @classmethod
    def _check_axes(cls, axes: str | None) -> str | None:
        if axes is None:
            return None
        axes = "".join(letter for letter in axes.upper() if letter not in " ,")
        if len(set(axes)) < len(axes) or not {"Y", "X"} <= set(axes) <= set("TZCYX"):
            raise ValueError("use Y, X and any of T, Z and C, each once, such as TYX or TZCYX")
        return axes
