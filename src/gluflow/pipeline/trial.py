"""One unit of raw data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Trial:
    """A trial, movie, well or workbook. Every field is plain JSON.

    Attributes
    ----------
    id
        Unique in its experiment and safe as a wildcard: `[A-Za-z0-9_-]+`. Adding a trial changes no other id.
    name
        The stem that users know, in any characters.
    files
        Absolute paths of every raw file that the trial reads; the first is the one to open.
    shape
        Frames, channels, height and width; zeros where unknown.
    path
        The imaging path, from 1. Paths are analysed independently.
    problem
        Why the trial is already known to be unusable, or "".
    details
        What only one microscope or assay needs to know.
    notes
        How its files were read, for the user. They change neither a result nor the verdict.
    """

    id: str
    name: str
    files: tuple[str, ...]
    shape: tuple[int, int, int, int] = (0, 0, 0, 0)
    frame_rate_hz: float | None = None
    pixel_size_um: float | None = None
    path: int = 1
    problem: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Trial":
        """Return the trial whose fields were stored as JSON."""
        return replace(cls(**values), files=tuple(values["files"]), shape=tuple(values["shape"]))

    @property
    def is_slap2(self) -> bool:
        """Whether SLAP2 recorded it."""
        return self.details.get("microscope") == "slap2"
