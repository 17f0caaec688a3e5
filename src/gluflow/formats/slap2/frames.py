"""Frames formed from lines. Only sampled pixels are held, never the whole field."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gluflow.formats.slap2.kernels import add_lines, divide
from gluflow.formats.slap2.recording import Recording
from gluflow.formats.slap2.superpixels import Superpixels

# A new y offset takes effect this many lines before the header shows it: alone, or with a new x.
Y_LEAD_LINES = (2, 6)


class Windows(NamedTuple):
    """Each frame's lines, `starts` to `stops`, weighted by `exp(-|line - centre| / decay_lines)`."""

    starts: np.ndarray
    stops: np.ndarray
    centres: np.ndarray
    decay_lines: float = np.inf


def fading_windows(recording: Recording, centres: np.ndarray, decay_lines: int) -> Windows:
    """Return GIAnT's overlapping windows, which reach three time constants, or a cycle, either way."""
    reach = max(3 * decay_lines, recording.cycle_lines)
    return Windows(centres - reach, centres + reach + 1, centres, float(decay_lines))


@dataclass(frozen=True)
class FrameFormer:
    """Forms one plane's frames. It keeps no state, so threads can share it.

    With `undo_online`, samples taken at another online offset than their frame's centre line are moved to
    where they belong in that frame.
    """

    recording: Recording
    superpixels: Superpixels
    channels: tuple[int, ...]
    undo_online: bool = False

    def form(self, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted means (frames, channels, pixels) and their freshness (frames, pixels).

        Freshness is the summed weight. Both are 0 where nothing was sampled. A sample that is missing in
        one channel is left out of all.
        """
        n_frames, n_ids = len(windows.centres), len(self.superpixels.ids)
        values = np.zeros((n_frames, len(self.channels), n_ids), np.float32)
        freshness = np.zeros((n_frames, n_ids), np.float32)
        if n_frames:
            self._add_chunks(windows, values, freshness)
        divide(values, freshness)
        if self.superpixels.are_pixels:
            return values, freshness
        return values.take(self.superpixels.of_pixel, 2), freshness.take(self.superpixels.of_pixel, 1)

    def _add_chunks(self, windows: Windows, values: np.ndarray, freshness: np.ndarray) -> None:
        start, stop = int(windows.starts.min()), int(windows.stops.max())
        cycle_lines, pixels = self.recording.cycle_lines, self.superpixels
        offsets = (
            read_offsets(self.recording, start, stop) if self.undo_online else np.zeros((0, 2), np.int64)
        )
        for chunk, first in self.recording.overlapping(start, stop):
            low = max(0, (start - first) // cycle_lines)
            words = chunk.map_cycles(low, min(chunk.n_cycles, -((first - stop) // cycle_lines)))
            lines = (chunk.line_starts, chunk.line_samples, chunk.header_words, first + low * cycle_lines)
            places = (pixels.of_sample, pixels.ids, *pixels.field_shape)
            channels = np.array(self.channels)
            damaged = add_lines(words, lines, places, channels, tuple(windows), offsets, values, freshness)
            if damaged >= 0:
                raise chunk.damage_at(damaged - first)


def read_offsets(recording: Recording, start: int, stop: int) -> np.ndarray:
    """Return the (y, x) online offset that was in force on each of these lines."""
    lead = max(Y_LEAD_LINES)
    lines = np.arange(start, stop + lead).clip(0, recording.n_lines - 1)
    headers = recording.read_headers(lines)
    logged = np.column_stack([headers["y_px"], headers["x_px"]]).astype(np.int64)
    offsets, previous = logged.copy(), 0
    for line in (np.flatnonzero(np.diff(logged, axis=0).any(axis=1)) + 1).tolist():
        early = Y_LEAD_LINES[int(logged[line, 1] != logged[line - 1, 1])]
        offsets[max(line - early, previous) : line, 0] = logged[line, 0]
        previous = line
    return offsets[:-lead]
