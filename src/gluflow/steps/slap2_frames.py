"""A SLAP2 trial as frames at the analysis rate."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import TrialError
from gluflow.frames import Block, Frames, Layout
from gluflow.pipeline.trial import Trial

if TYPE_CHECKING:
    from gluflow.io.slap2.frames import FrameFormer


@dataclass(frozen=True)
class FrameGrid:
    """Frames that tile lines `start` to `stop`, and the run of them that belongs to one trial.

    All the parts of a continuous recording share one tiling, so none loses or repeats a line.
    """

    start: int
    stop: int
    step_lines: float
    first: int
    n_frames: int

    @classmethod
    def cut(cls, start: int, stop: int, step_lines: float, part: tuple[float, float]) -> "FrameGrid":
        """Return the frames whose centres lie in a part of the lines."""
        first, end = (int(np.ceil((edge - start) / step_lines - 0.5)) for edge in part)
        return cls(start, stop, step_lines, first, max(0, end - first))

    def edges(self, first: int, end: int) -> np.ndarray:
        """Return the first line of each of the trial's frames `first` to `end`, both included."""
        frames = self.first + np.arange(first, end + 1)
        # Up to half a frame is left over at the end, and joins the last frame.
        beyond = frames >= np.ceil((self.stop - self.start) / self.step_lines - 0.5)
        return np.where(beyond, self.stop, self.start + np.round(frames * self.step_lines)).astype(np.int64)

    def centres(self) -> np.ndarray:
        """Return the middle line of each of the trial's frames."""
        lines = self.start + (self.first + np.arange(self.n_frames) + 0.5) * self.step_lines
        return np.minimum(lines, self.stop - 1).astype(np.int64)


def frame_grid(trial: Trial) -> FrameGrid:
    """Return the trial's frames at the analysis rate."""
    return FrameGrid(**trial.details["grid"])


def open_former(trial: Trial) -> "FrameFormer":
    """Open the trial's lines, as the plan chose them."""
    # Planning uses the grid alone, and need not wait for numba.
    from gluflow.io.slap2.frames import FrameFormer
    from gluflow.io.slap2.recording import open_chunks
    from gluflow.io.slap2.superpixels import find_superpixels

    if trial.problem:
        raise TrialError(trial.problem)
    recording = open_chunks([Path(file) for file in trial.files if file.lower().endswith(".dat")])
    superpixels = find_superpixels(recording, trial.details["plane"], trial.details["mode"])
    return FrameFormer(recording, superpixels, tuple(range(trial.shape[1])), trial.details["undo_online"])


def open_frames(trial: Trial, settings: Settings) -> Frames:
    """Return frames in which each value is the mean of a pixel's samples, and its weight their count."""
    from gluflow.io.slap2.frames import Windows, read_offsets

    former, grid = open_former(trial), frame_grid(trial)
    centres = grid.centres()
    _, owners = np.unique(former.superpixels.of_pixel, return_inverse=True)
    # The pixels of a superpixel all show one sample, so they share its weight.
    shares = (1 / np.bincount(owners)[owners]).astype(np.float32)

    def read(start: int, stop: int) -> Block:
        stop = min(stop, grid.n_frames)
        edges = grid.edges(start, max(start, stop))
        middles = centres[start:stop].clip(edges[:-1], edges[1:] - 1)
        values, counts = former.form(Windows(edges[:-1], edges[1:], middles))
        return Block(values, counts if former.superpixels.are_pixels else counts * shares)

    def read_online_px() -> np.ndarray:
        edges = grid.edges(0, grid.n_frames)
        offsets_px = read_offsets(former.recording, edges[0], edges[-1]).astype(float)
        if former.undo_online:
            return offsets_px[centres.clip(edges[:-1], edges[1:] - 1) - edges[0]]
        return np.add.reduceat(offsets_px, edges[:-1] - edges[0]) / np.diff(edges)[:, None]

    layout = Layout(former.superpixels.mask(trial.details["box"]), owners if shares.min() < 1 else None)
    rate_hz = 1 / (grid.step_lines * former.recording.plan.line_period_s)
    return Frames(layout, grid.n_frames, trial.shape[1], trial.frame_rate_hz or rate_hz, read, read_online_px)
