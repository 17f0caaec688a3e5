"""Frames formed from lines. Only sampled pixels are held, never the whole field."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from gluflow.compiled import compiled
from gluflow.io.slap2.dat import MAGIC, MISSING
from gluflow.io.slap2.recording import Recording
from gluflow.io.slap2.superpixels import Superpixels

# A new y offset takes effect this many lines before the header shows it.
Y_LEAD_LINES = 2
Y_LEAD_WITH_X_LINES = 6  # when x changes too

# The magic number as the two 16-bit words in which a line's header holds it.
MAGIC_LOW = MAGIC & 0xFFFF
MAGIC_HIGH = MAGIC >> 16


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
        n_frames = len(windows.centres)
        n_ids = len(self.superpixels.ids)
        values = np.zeros((n_frames, len(self.channels), n_ids), np.float32)
        freshness = np.zeros((n_frames, n_ids), np.float32)
        if n_frames:
            self._add_chunks(windows, values, freshness)
        divide(values, freshness)
        if self.superpixels.are_pixels:
            return values, freshness
        return values.take(self.superpixels.of_pixel, 2), freshness.take(self.superpixels.of_pixel, 1)

    def _add_chunks(self, windows: Windows, values: np.ndarray, freshness: np.ndarray) -> None:
        start = int(windows.starts.min())
        stop = int(windows.stops.max())
        cycle_lines = self.recording.cycle_lines
        places = (self.superpixels.of_sample, self.superpixels.ids, *self.superpixels.field_shape)
        channels = np.array(self.channels)
        offsets = np.zeros((0, 2), np.int64)
        if self.undo_online:
            offsets = read_offsets(self.recording, start, stop)

        for chunk, chunk_start in self.recording.overlapping(start, stop):
            first_cycle = max(0, (start - chunk_start) // cycle_lines)
            stop_cycle = min(chunk.n_cycles, math.ceil((stop - chunk_start) / cycle_lines))
            words = chunk.map_cycles(first_cycle, stop_cycle)
            first_line = chunk_start + first_cycle * cycle_lines
            lines = (chunk.line_starts, chunk.line_samples, chunk.header_words, first_line)
            damaged = add_lines(words, lines, places, channels, tuple(windows), offsets, values, freshness)
            if damaged >= 0:
                raise chunk.damage_at(damaged - chunk_start)


def read_offsets(recording: Recording, start: int, stop: int) -> np.ndarray:
    """Return the (y, x) online offset that was in force on each of these lines."""
    lines = np.arange(start, stop + Y_LEAD_WITH_X_LINES).clip(0, recording.n_lines - 1)
    headers = recording.read_headers(lines)
    logged = np.column_stack([headers["y_px"], headers["x_px"]]).astype(np.int64)
    changes = np.flatnonzero(np.diff(logged, axis=0).any(axis=1)) + 1

    offsets = logged.copy()
    previous_change = 0
    for line in changes.tolist():
        x_changes = logged[line, 1] != logged[line - 1, 1]
        lead = Y_LEAD_WITH_X_LINES if x_changes else Y_LEAD_LINES
        offsets[max(line - lead, previous_change) : line, 0] = logged[line, 0]
        previous_change = line
    return offsets[:-Y_LEAD_WITH_X_LINES]


# Compiled loops over every sample


@compiled()
def add_lines(
    words: np.ndarray,
    lines: tuple,
    places: tuple,
    channels: np.ndarray,
    windows: tuple,
    offsets: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Add mapped cycles to the frames. Return the first line without the magic number, or -1."""
    line_starts, line_samples, header_words, first_line = lines
    of_sample, ids, height, width = places
    starts, stops, centres, decay_lines = windows
    cycle_lines = len(line_starts)
    ends = np.cumsum(line_samples)  # of each line, among the samples of a cycle
    is_used = _used_lines(of_sample, ends)  # the others are empty, or of another plane
    first_offset = starts.min()  # the line of `offsets[0]`
    # Where a frame spans many cycles they are first summed in stored order, which vectorises.
    stacked = np.zeros((len(channels) + 1, len(of_sample)), np.float32)
    for frame in range(len(centres)):
        start = max(starts[frame], first_line)
        stop = min(stops[frame], first_line + len(words) * cycle_lines)
        stacking = stop - start > 2 * cycle_lines
        for line in range(start, stop):
            cycle, within = divmod(line - first_line, cycle_lines)
            stored = words[cycle, line_starts[within] :]
            if stored[2] != MAGIC_LOW or stored[3] != MAGIC_HIGH:
                return line
            first = ends[within] - line_samples[within]
            n_used = line_samples[within] * is_used[within]
            samples = stored[header_words:]
            targets, regular = _drop_missing(of_sample[first : first + n_used], samples, channels)
            if len(offsets):
                dy, dx = offsets[line - first_offset] - offsets[centres[frame] - first_offset]
                if dy or dx:
                    targets = _move(targets, ids, dy, dx, height, width)
                    regular = False
            weight = np.float32(np.exp(-abs(line - centres[frame]) / decay_lines))
            if stacking and regular:
                _stack(samples, len(targets), channels, weight, stacked, first)
            else:
                _scatter(weights[frame], targets, samples, weight, True)
                for index, channel in enumerate(channels):
                    _scatter(sums[frame, index], targets, samples[channel * len(targets) :], weight, False)
        if stacking:
            for index in range(len(stacked)):
                total = sums[frame, index] if index < len(channels) else weights[frame]
                _scatter(total, of_sample, stacked[index], np.float32(1), False)
            stacked[:] = 0
    return -1


@numba.njit
def _used_lines(of_sample: np.ndarray, ends: np.ndarray) -> np.ndarray:
    used = np.zeros(len(ends), np.bool_)
    for line in range(len(ends)):
        used[line] = np.any(of_sample[ends[line - 1] if line else 0 : ends[line]] >= 0)
    return used


@numba.njit
def _drop_missing(targets: np.ndarray, samples: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the targets with -1 for missing samples, and whether the line is whole."""
    n = len(targets)
    missing = False
    for channel in channels:
        row = samples[channel * n :]
        for k in range(n):
            missing |= row[k] == MISSING
    if missing:
        targets = targets.copy()
        for channel in channels:
            targets[samples[channel * n : (channel + 1) * n] == MISSING] = -1
    return targets, not missing


@numba.njit
def _stack(
    samples: np.ndarray, n: int, channels: np.ndarray, weight: np.float32, stacked: np.ndarray, first: int
) -> None:
    """Add a line's `n` weighted samples to each channel's row of `stacked`, and the weight to its last."""
    for index, channel in enumerate(channels):
        row = samples[channel * n :]
        total = stacked[index, first:]
        for k in range(n):
            total[k] += weight * np.float32(row[k])
    total = stacked[-1, first:]
    for k in range(n):
        total[k] += weight


@numba.njit
def _scatter(
    total: np.ndarray, targets: np.ndarray, samples: np.ndarray, weight: np.float32, counting: bool
) -> None:
    """Add each weighted sample to its target (skipping -1), or if `counting` the weight alone."""
    for k in range(len(targets)):
        if targets[k] >= 0:
            total[np.uint32(targets[k])] += weight if counting else weight * np.float32(samples[k])


@numba.njit
def _move(targets: np.ndarray, ids: np.ndarray, dy: int, dx: int, height: int, width: int) -> np.ndarray:
    """Return the raster superpixels (dy, dx) away, or -1. Integration superpixels stay."""
    moved = targets.copy()
    for k, target in enumerate(targets):
        if target >= 0 and ids[target] < height * width:
            y = ids[target] // width + dy
            x = ids[target] % width + dx
            found = min(np.searchsorted(ids, y * width + x), len(ids) - 1)
            inside = 0 <= y < height and 0 <= x < width
            moved[k] = found if inside and ids[found] == y * width + x else -1
    return moved


@compiled(error_model="numpy")
def divide(sums: np.ndarray, weights: np.ndarray) -> None:
    """Turn sums into means, in place; they stay 0 where there is no weight."""
    for frame in range(sums.shape[0]):
        for channel in range(sums.shape[1]):
            for k in range(sums.shape[2]):
                sums[frame, channel, k] /= weights[frame, k] if weights[frame, k] > 0 else np.float32(1)
