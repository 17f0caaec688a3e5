"""The loops over every sample.

Frames are (frames, pixels) lists with the `runs` of their `Layout`. Weights have one row a frame, or one
row for all. A `table` holds a template at four half-pixel phases: (2, 2, planes, y, x).
"""

from typing import NamedTuple

import numpy as np

from gluflow.compiled import kernel, part
from gluflow.lanes import LANES, Lanes, counting, lane_sum, line, maximum, repeat, where

LIGHT, SLOPE_Y, SLOPE_X, FILTER_Y, FILTER_X, KNOWN, DARK = range(7)
N_SUMS = 14


class Model(NamedTuple):
    """What some frames are expected to show: `zero`, plus their shares of a template's light and slopes.

    A rigid frame has one placing for all its runs, and a warped frame has one for each.
    """

    runs: np.ndarray
    table: np.ndarray
    halves: np.ndarray  # (frames, placings, 2) canvas position of the field's first pixel, in half pixels
    corners: np.ndarray  # (frames, placings, 2) the same to the nearest pixel
    shares: np.ndarray  # (frames, placings, 5) of the light and both slopes, then the slopes' rise per pixel
    zero: np.float32


@part
def resting_run(model: Model, t: int, run: int) -> tuple:
    """Return what `resting_light` needs to know of a run of a frame."""
    at = min(run, model.halves.shape[1] - 1)
    halves, shares = line(model.halves, t, at, 0), line(model.shares, t, at, 0)
    y, x = model.runs[run, 0] + (halves[0] >> 1), model.runs[run, 1] + (halves[1] >> 1)
    planes = line(model.table, halves[0] & 1, halves[1] & 1, LIGHT, y, x)
    plane_size = model.table.shape[-2] * model.table.shape[-1]
    return planes, plane_size, shares[0], shares[1], shares[2], shares[3], shares[4]


@part
def resting_light(resting: tuple, here: tuple[int, int]) -> Lanes:
    """Return what some pixels of a run are expected to show, above the model's zero."""
    planes, plane_size, scale, step_y, step_x, rise_y, rise_x = resting
    along = counting(here[0])
    moved_y = (step_y + along * rise_y) * planes[in_plane(here, SLOPE_Y, plane_size)]
    moved_x = (step_x + along * rise_x) * planes[in_plane(here, SLOPE_X, plane_size)]
    return scale * planes[here] + moved_y + moved_x


@part
def in_plane(here: tuple[int, int], plane: int, plane_size: int) -> tuple[int, int]:
    """Return where a line of the template's light shows the same pixels of another plane."""
    return here[0] + plane * plane_size, here[1] + plane * plane_size


@kernel
def measure_frames(
    values: np.ndarray,
    weights: np.ndarray,
    runs: np.ndarray,
    table: np.ndarray,
    halves: np.ndarray,
    zero: float,
    glare: float,
) -> np.ndarray:
    """Return each frame's sums against the template, for even and odd rows: (frames, 2, N_SUMS).

    `halves` is the canvas position of each frame's first pixel, in half pixels. The last is no sum, but the
    largest share of a line's dark pixels that are brighter by `glare`.
    """
    sums = np.zeros((len(values), 2, N_SUMS))
    by_lane = np.zeros((2, N_SUMS, LANES), np.float32)
    size = table.shape[-2] * table.shape[-1]
    for t in range(len(values)):
        top, left = halves[t, 0], halves[t, 1]
        for run in range(len(runs)):
            y, x, length, first = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
            planes = line(table, top & 1, left & 1, LIGHT, y + (top >> 1), x + (left >> 1))
            value, weight = line(values, t, first), line(weights, min(t, len(weights) - 1), first)
            known = known_seen = known_model = dark = dark_seen = dark_model = lit = repeat(0)
            y_seen = x_seen = y_model = x_model = yy = yx = xx = repeat(0)
            for start in range(0, length, LANES):
                here = (start, length)
                seen, model, samples = value[here] - zero, planes[here], weight[here]
                anywhere = samples * planes[in_plane(here, KNOWN, size)]
                in_dark = samples * planes[in_plane(here, DARK, size)]
                down = samples * planes[in_plane(here, FILTER_Y, size)]
                right = samples * planes[in_plane(here, FILTER_X, size)]
                slope_y, slope_x = (
                    planes[in_plane(here, SLOPE_Y, size)],
                    planes[in_plane(here, SLOPE_X, size)],
                )
                known, dark = known + anywhere, dark + in_dark
                known_seen, known_model = known_seen + anywhere * seen, known_model + anywhere * model
                dark_seen, dark_model = dark_seen + in_dark * seen, dark_model + in_dark * model
                y_seen, x_seen = y_seen + down * seen, x_seen + right * seen
                y_model, x_model = y_model + down * model, x_model + right * model
                yy, yx, xx = yy + down * slope_y, yx + down * slope_x, xx + right * slope_x
                lit += where(seen > model + glare, in_dark, 0)
            levels = (known, known_seen, known_model, dark, dark_seen, dark_model)
            for index, amount in enumerate(levels + (y_seen, x_seen, y_model, x_model, yy, yx, xx)):  # noqa: RUF005
                line(by_lane, y & 1, index, 0)[0, LANES] += amount
            n_known, n_dark = lane_sum(known), lane_sum(dark)
            # Enough of the line must be dark, and known: at the rim, unseen tissue would pass for glare.
            if 0.15 * n_known < n_dark < 1.5 * n_known and n_dark * length > 12 * n_known:
                sums[t, y & 1, -1] = max(sums[t, y & 1, -1], lane_sum(lit) / n_dark)
        for parity in range(2):
            for index in range(N_SUMS - 1):
                total = line(by_lane, parity, index, 0)
                sums[t, parity, index] = lane_sum(total[0, LANES])
                total[0, LANES] = 0
    return sums


@kernel
def place_pieces(
    places: np.ndarray,
    scales: np.ndarray,
    runs: np.ndarray,
    middle_px: np.ndarray,
    per_px: np.ndarray,
    height: int,
    width: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `halves`, `corners` and `shares` of a `Model` of warped frames, kept within the canvas."""
    halves = np.empty((len(places), len(runs), 2), np.int32)
    corners = np.empty_like(halves)
    shares = np.empty((len(places), len(runs), 5), np.float32)
    for t in range(len(places)):
        for run in range(len(runs)):
            shares[t, run, 0] = scales[t]
            for axis in range(2):
                room = width - runs[run, 2] if axis else height - 1
                place = min(
                    max(places[t, axis] - middle_px[t, axis, run], -runs[run, axis]), room - runs[run, axis]
                )
                halves[t, run, axis] = np.rint(2 * place)
                corners[t, run, axis] = np.rint(place)
                rise = -per_px[t, axis, run]
                step = place - halves[t, run, axis] / 2 - rise * (runs[run, 2] - 1) / 2
                shares[t, run, 1 + axis] = scales[t] * step
                shares[t, run, 3 + axis] = scales[t] * rise
    return halves, corners, shares


@kernel
def pull_pieces(values: np.ndarray, weights: np.ndarray, model: Model) -> np.ndarray:
    """Return (frames, 2, runs) sums of what a warped model leaves, under the template's two filters."""
    runs = model.runs
    pulls = np.empty((len(values), 2, len(runs)), np.float32)
    for t in range(len(values)):
        for run in range(len(runs)):
            resting, length, first = resting_run(model, t, run), runs[run, 2], runs[run, 3]
            planes, size = resting[0], resting[1]
            value, weight = line(values, t, first), line(weights, min(t, len(weights) - 1), first)
            down = right = repeat(0)
            for start in range(0, length, LANES):
                here = (start, length)
                left = weight[here] * (value[here] - model.zero - resting_light(resting, here))
                down += left * planes[in_plane(here, FILTER_Y, size)]
                right += left * planes[in_plane(here, FILTER_X, size)]
            pulls[t, 0, run], pulls[t, 1, run] = lane_sum(down), lane_sum(right)
    return pulls


@kernel
def frame_levels(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each frame's weighted mean over its pixels."""
    levels = np.empty(len(values), np.float32)
    for t in range(len(values)):
        value, weight = line(values, t, 0), line(weights, min(t, len(weights) - 1), 0)
        total = count = repeat(0)
        for start in range(0, values.shape[1], LANES):
            here = (start, values.shape[1])
            total, count = total + weight[here] * value[here], count + weight[here]
        levels[t] = lane_sum(total) / max(lane_sum(count), np.float32(1e-9))
    return levels


@kernel
def subtract_model(values: np.ndarray, model: Model) -> np.ndarray:
    """Return what the model leaves of the frames."""
    residuals = np.empty(values.shape, np.float32)
    for t in range(len(values)):
        for run in range(len(model.runs)):
            resting, length, first = resting_run(model, t, run), model.runs[run, 2], model.runs[run, 3]
            value, residual = line(values, t, first), line(residuals, t, first)
            for start in range(0, length, LANES):
                here = (start, length)
                residual[here] = value[here] - model.zero - resting_light(resting, here)
    return residuals


@kernel
def bin_residuals(
    values: np.ndarray,
    weights: np.ndarray,
    model: Model,
    used: np.ndarray,
    bin_frames: int,
    wanted: np.ndarray,
    squared: bool,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill (bins, pixels) with what the model leaves of the used frames, moved by whole pixels.

    `wanted` has a row for each run of those pixels: its place in the flattened canvas, and its length.
    """
    runs, (height, width) = model.runs, model.table.shape[-2:]
    canvas = np.zeros((2, height * width), np.float32)
    for first_frame in range(0, len(values), bin_frames):
        for t in range(first_frame, min(first_frame + bin_frames, len(values))):
            for run in range(len(runs) if used[t] else 0):
                resting, length, first = resting_run(model, t, run), runs[run, 2], runs[run, 3]
                corner = line(model.corners, t, min(run, model.corners.shape[1] - 1), 0)
                place = (corner[0] + runs[run, 0]) * width + corner[1] + runs[run, 1]
                value, weight = line(values, t, first), line(weights, min(t, len(weights) - 1), first)
                total, count = line(canvas, 0, place), line(canvas, 1, place)
                for start in range(0, length, LANES):
                    here = (start, length)
                    samples, left = weight[here], value[here] - model.zero - resting_light(resting, here)
                    total[here] += samples * (left * left if squared else left)
                    count[here] += samples
        for kind, out in enumerate((sums, counts)):
            first = 0
            for run in range(len(wanted)):
                source, target = (
                    line(canvas, kind, wanted[run, 0]),
                    line(out, first_frame // bin_frames, first),
                )
                for start in range(0, wanted[run, 1], LANES):
                    here = (start, wanted[run, 1])
                    target[here] = source[here]
                    source[here] = 0
                first += wanted[run, 1]


@kernel
def paint_means(
    sums: np.ndarray, counts: np.ndarray, resting: np.ndarray, runs: np.ndarray, images: np.ndarray
) -> None:
    """Put `resting` plus the means of (channels, bins, pixels) into (bins, channels, y, x), where sampled."""
    for channel in range(len(sums)):
        for t in range(sums.shape[1]):
            for run in range(len(runs)):
                length, first = runs[run, 2], runs[run, 3]
                image, rest = (
                    line(images, t, channel, runs[run, 0], runs[run, 1]),
                    line(resting, channel, first),
                )
                total, count = line(sums, channel, t, first), line(counts, channel, t, first)
                for start in range(0, length, LANES):
                    here = (start, length)
                    mean = rest[here] + total[here] / maximum(count[here], 1e-20)
                    image[here] = where(count[here] > 0, mean, image[here])


@kernel
def mark_runs(runs: np.ndarray, corners: np.ndarray, mask: np.ndarray) -> None:
    """Set every canvas pixel that the runs cover from any of the corners."""
    for t in range(len(corners)):
        for run in range(len(runs)):
            x = corners[t, 1] + runs[run, 1]
            mask[corners[t, 0] + runs[run, 0], x : x + runs[run, 2]] = True
