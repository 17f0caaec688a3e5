"""The loop over every sample, which takes all that extraction needs from a frame while it is in the cache."""

from typing import NamedTuple

import numpy as np

from gluflow.compiled import kernel, part
from gluflow.registration.kernels import LIGHT, SLOPE_X, SLOPE_Y, Model


class Filters(NamedTuple):
    """The pixels that each source is read from, one source after the other."""

    starts: np.ndarray  # (sources + 1,)
    places: np.ndarray  # (entries,) in the flattened canvas
    table: np.ndarray  # (phases, phases, 2, entries): the filter, and its product with the footprint


class Tiles(NamedTuple):
    """Square cells of the canvas; see `Pooling`."""

    side_px: int
    row_index: np.ndarray
    cell_of: np.ndarray


@kernel
def read_frames(
    values: np.ndarray,
    weights: np.ndarray,
    model: Model,
    used: np.ndarray,
    phases: np.ndarray,
    filters: Filters,
    bin_frames: int,
    tiles: Tiles,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three kinds of weighted sums of what the model leaves of (frames, pixels) values.

    They are under each filter, with its information: (2, sources, frames); in the tiles, of the used
    frames: (bins, tiles); and over the field, with those of the model's light and the weights: (3, frames).
    """
    runs, (height, width) = model.runs, model.table.shape[-2:]
    projected = np.empty((2, len(filters.starts) - 1, len(values)), np.float32)
    pooled = np.zeros((-(-len(values) // bin_frames), tiles.cell_of.max() + 1), np.float32)
    totals = np.zeros((3, len(values)))
    canvas, rows = np.zeros((2, height * width), np.float32), np.zeros(len(tiles.cell_of), np.float32)
    for t in range(len(values)):
        (half_y, half_x), (top, left), (scale, step_y, step_x) = (
            model.halves[t],
            model.corners[t],
            model.shares[t],
        )
        planes, frame_weights = model.table[half_y & 1, half_x & 1], weights[t % len(weights)]
        share = np.float32(used[t])
        for run in range(len(runs)):
            y, x, length, first = runs[run]
            place, row = (
                (top + y) * width + left + x,
                rows[tiles.row_index[(top + y) // tiles.side_px, left + x] :],
            )
            y, x = y + (half_y >> 1), x + (half_x >> 1)
            value, weight, residual, samples = (
                values[t, first:],
                frame_weights[first:],
                canvas[0, place:],
                canvas[1, place:],
            )
            light, slope_y, slope_x = planes[LIGHT, y, x:], planes[SLOPE_Y, y, x:], planes[SLOPE_X, y, x:]
            change = resting = count = np.float32(0)
            for i in range(length):
                rest = scale * light[i] + step_y * slope_y[i] + step_x * slope_x[i]
                rest_free = weight[i] * (np.float32(value[i]) - model.zero - rest)
                residual[i], samples[i] = rest_free, weight[i]
                row[i] += share * rest_free
                change, resting, count = change + rest_free, resting + weight[i] * rest, count + weight[i]
            totals[0, t], totals[1, t], totals[2, t] = (
                totals[0, t] + change,
                totals[1, t] + resting,
                totals[2, t] + count,
            )
        _project(
            canvas,
            filters.starts,
            filters.places,
            filters.table[phases[t, 0], phases[t, 1]],
            projected[:, :, t],
        )
        if t + 1 < len(values) and (model.corners[t + 1, 0] != top or model.corners[t + 1, 1] != left):
            _erase(canvas, runs, top * width + left, width)
        if t + 1 == len(values) or (t + 1) % bin_frames == 0:
            for i in range(len(rows)):
                pooled[t // bin_frames, tiles.cell_of[i]] += rows[i]
            rows[:] = 0
    return projected, pooled, totals


@part
def _project(
    canvas: np.ndarray, starts: np.ndarray, places: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    for source in range(len(starts) - 1):
        total = information = np.float32(0)
        for j in range(starts[source], starts[source + 1]):
            total += table[0, j] * canvas[0, places[j]]
            information += table[1, j] * canvas[1, places[j]]
        out[0, source], out[1, source] = total, information


@part
def _erase(canvas: np.ndarray, runs: np.ndarray, corner: int, width: int) -> None:
    for run in range(len(runs)):
        place = corner + runs[run, 0] * width + runs[run, 1]
        residual, samples = canvas[0, place:], canvas[1, place:]
        for i in range(runs[run, 2]):
            residual[i] = samples[i] = 0
