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


class Places(NamedTuple):
    """Where frames are laid on the canvas, unwarped, and where each filter then meets its source.

    A rigid frame has one placing for all sources, and a warped frame has one for each.
    """

    corners: np.ndarray  # (frames, 2) of the field
    steps: np.ndarray  # (frames, placings) whole pixels, in the flattened canvas
    phases: np.ndarray  # (frames, placings, 2) the remaining fraction; see `Filters.table`


class TileIndex(NamedTuple):
    """Square cells of the canvas; see `Pooling`."""

    side_px: int
    row_index: np.ndarray
    cell_of: np.ndarray


class Readings(NamedTuple):
    """Weighted sums of what a model leaves of some frames."""

    projected: np.ndarray  # (2, sources, frames): under each filter, and its information
    tiles: np.ndarray  # (2, bins, tiles) of the used frames, and their samples
    field: np.ndarray  # (2, frames): over all pixels, and the same sum of the model's light


@kernel
def read_frames(
    values: np.ndarray,
    weights: np.ndarray,
    model: Model,
    used: np.ndarray,
    places: Places,
    filters: Filters,
    bin_frames: int,
    tiles: TileIndex,
    out: Readings,
) -> None:
    """Add the readings of (frames, pixels) values to `out`."""
    runs, corners, width = model.runs, places.corners, model.table.shape[-1]
    size = model.table.shape[-2] * width
    residuals, samples = np.zeros(size, np.float32), np.zeros(size, np.float32)
    rows = np.zeros((2, len(tiles.cell_of)), np.float32)
    for t in range(len(values)):
        share, frame_weights = np.float32(used[t]), weights[t % len(weights)]
        for run in range(len(runs)):
            at = min(run, model.halves.shape[1] - 1)
            half_y, half_x = model.halves[t, at, 0], model.halves[t, at, 1]
            scale, step_y, step_x = model.shares[t, at, 0], model.shares[t, at, 1], model.shares[t, at, 2]
            rise_y, rise_x, planes = (
                model.shares[t, at, 3],
                model.shares[t, at, 4],
                model.table[half_y & 1, half_x & 1],
            )
            y, x, first = (half_y >> 1) + runs[run, 0], (half_x >> 1) + runs[run, 1], runs[run, 3]
            value, weight = values[t, first:], frame_weights[first:]
            light, slope_y, slope_x = planes[LIGHT, y, x:], planes[SLOPE_Y, y, x:], planes[SLOPE_X, y, x:]
            y, x = corners[t, 0] + runs[run, 0], corners[t, 1] + runs[run, 1]
            residual, seen = residuals[y * width + x :], samples[y * width + x :]
            y, x = model.corners[t, at, 0] + runs[run, 0], model.corners[t, at, 1] + runs[run, 1]
            start = tiles.row_index[y // tiles.side_px, x]
            row, row_samples = rows[0, start:], rows[1, start:]
            change = resting = np.float32(0)
            for i in range(runs[run, 2]):
                along = np.float32(np.int32(i))
                moved = (step_y + along * rise_y) * slope_y[i] + (step_x + along * rise_x) * slope_x[i]
                rest = scale * light[i] + moved
                left = weight[i] * (np.float32(value[i]) - model.zero - rest)
                residual[i], seen[i] = left, weight[i]
                row[i], row_samples[i] = row[i] + share * left, row_samples[i] + share * weight[i]
                change, resting = change + left, resting + weight[i] * rest
            out.field[0, t] += change
            out.field[1, t] += resting
        _project(residuals, samples, filters, places, out.projected, t)
        _erase(residuals, samples, runs, corners[t, 0] * width + corners[t, 1], width)
        if t + 1 == len(values) or (t + 1) % bin_frames == 0:
            for kind in range(2):
                cells, row = out.tiles[kind, t // bin_frames], rows[kind]
                for i in range(len(row)):
                    cells[tiles.cell_of[i]] += row[i]
                    row[i] = 0


@part
def _project(
    residuals: np.ndarray,
    samples: np.ndarray,
    filters: Filters,
    places: Places,
    out: np.ndarray,
    t: int,
) -> None:
    for source in range(len(filters.starts) - 1):
        at, first, end = (
            min(source, places.steps.shape[1] - 1),
            filters.starts[source],
            filters.starts[source + 1],
        )
        table, step = filters.table[places.phases[t, at, 0], places.phases[t, at, 1]], places.steps[t, at]
        total = information = np.float32(0)
        if (
            end > first
            and filters.places[first] + step >= 0
            and filters.places[end - np.uint64(1)] + step < len(samples)
        ):
            for j in range(first, end):
                place = np.uint64(filters.places[j] + step)
                total += table[0, j] * residuals[place]
                information += table[1, j] * samples[place]
        out[0, source, t], out[1, source, t] = total, information


@part
def _erase(residuals: np.ndarray, samples: np.ndarray, runs: np.ndarray, corner: int, width: int) -> None:
    for run in range(len(runs)):
        place = corner + runs[run, 0] * width + runs[run, 1]
        residual, seen = residuals[place:], samples[place:]
        for i in range(runs[run, 2]):
            residual[i] = seen[i] = 0
