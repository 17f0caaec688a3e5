"""The loops over every sample.

Frames are (frames, pixels) lists with the `runs` of their `Layout`. Weights have one row a frame, or one
row for all. A `table` holds a template at four half-pixel phases: (2, 2, planes, y, x). Inner loops index
slices from zero, which lets the compiler vectorise them.
"""

from typing import NamedTuple

import numpy as np

from gluflow.compiled import kernel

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
    shares: (
        np.ndarray
    )  # (frames, placings, 5) of the light and both slopes, then the last two's rise per pixel
    zero: np.float32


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
    level = np.float32(zero)
    for t in range(len(values)):
        planes = table[halves[t, 0] & 1, halves[t, 1] & 1]
        top, left = halves[t, 0] >> 1, halves[t, 1] >> 1
        frame, frame_weights = values[t], weights[t % len(weights)]
        for run in range(len(runs)):
            y = top + runs[run, 0]
            x = left + runs[run, 1]
            length = runs[run, 2]
            first = runs[run, 3]
            value, weight = frame[first:], frame_weights[first:]
            light = planes[LIGHT, y, x:]
            known = planes[KNOWN, y, x:]
            dark = planes[DARK, y, x:]
            slope_y = planes[SLOPE_Y, y, x:]
            slope_x = planes[SLOPE_X, y, x:]
            filter_y = planes[FILTER_Y, y, x:]
            filter_x = planes[FILTER_X, y, x:]
            a = b = c = d = e = f = g = h = k = m = n = p = q = lit = np.float32(0)
            for i in range(length):
                seen, model = np.float32(value[i]) - level, light[i]
                down = weight[i] * filter_y[i]
                right = weight[i] * filter_x[i]
                anywhere = weight[i] * known[i]
                in_dark = weight[i] * dark[i]
                a = a + anywhere
                b = b + anywhere * seen
                c = c + anywhere * model
                d = d + in_dark
                e = e + in_dark * seen
                f = f + in_dark * model
                g = g + down * seen
                h = h + right * seen
                k = k + down * model
                m = m + right * model
                n = n + down * slope_y[i]
                p = p + down * slope_x[i]
                q = q + right * slope_x[i]
                lit += in_dark if seen > model + np.float32(glare) else np.float32(0)
            total = sums[t, runs[run, 0] & 1]
            for index, amount in enumerate((a, b, c, d, e, f, g, h, k, m, n, p, q)):
                total[index] += amount
            # Enough of the line must be dark, and known: at the rim, unseen tissue would pass for glare.
            if 0.15 * a < d < 1.5 * a and d * length > 12 * a:
                total[-1] = max(total[-1], lit / d)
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
            half_y = model.halves[t, run, 0]
            half_x = model.halves[t, run, 1]
            first = runs[run, 3]
            y = (half_y >> 1) + runs[run, 0]
            x = (half_x >> 1) + runs[run, 1]
            planes = model.table[half_y & 1, half_x & 1]
            scale = model.shares[t, run, 0]
            step_y = model.shares[t, run, 1]
            step_x = model.shares[t, run, 2]
            rise_y = model.shares[t, run, 3]
            rise_x = model.shares[t, run, 4]
            value = values[t, first:]
            weight = weights[t % len(weights), first:]
            light = planes[LIGHT, y, x:]
            slope_y = planes[SLOPE_Y, y, x:]
            slope_x = planes[SLOPE_X, y, x:]
            filter_y = planes[FILTER_Y, y, x:]
            filter_x = planes[FILTER_X, y, x:]
            down = right = np.float32(0)
            for i in range(runs[run, 2]):
                along = np.float32(np.int32(i))
                rest = (
                    scale * light[i]
                    + (step_y + along * rise_y) * slope_y[i]
                    + (step_x + along * rise_x) * slope_x[i]
                )
                left = weight[i] * (np.float32(value[i]) - model.zero - rest)
                down = down + left * filter_y[i]
                right = right + left * filter_x[i]
            pulls[t, 0, run], pulls[t, 1, run] = down, right
    return pulls


@kernel
def frame_levels(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each frame's weighted mean over its pixels."""
    levels = np.empty(len(values), np.float32)
    for t in range(len(values)):
        value, weight = values[t], weights[t % len(weights)]
        total = count = np.float32(0)
        for i in range(len(value)):
            total += weight[i] * np.float32(value[i])
            count += weight[i]
        levels[t] = total / max(count, np.float32(1e-9))
    return levels


@kernel
def subtract_model(values: np.ndarray, model: Model) -> np.ndarray:
    """Return what the model leaves of the frames."""
    residuals = np.empty(values.shape, np.float32)
    runs = model.runs
    for t in range(len(values)):
        for run in range(len(runs)):
            at = min(run, model.halves.shape[1] - 1)
            half_y = model.halves[t, at, 0]
            half_x = model.halves[t, at, 1]
            scale = model.shares[t, at, 0]
            step_y = model.shares[t, at, 1]
            step_x = model.shares[t, at, 2]
            rise_y = model.shares[t, at, 3]
            rise_x = model.shares[t, at, 4]
            planes = model.table[half_y & 1, half_x & 1]
            y = (half_y >> 1) + runs[run, 0]
            x = (half_x >> 1) + runs[run, 1]
            first = runs[run, 3]
            value = values[t, first:]
            residual = residuals[t, first:]
            light = planes[LIGHT, y, x:]
            slope_y = planes[SLOPE_Y, y, x:]
            slope_x = planes[SLOPE_X, y, x:]
            for i in range(runs[run, 2]):
                along = np.float32(np.int32(i))
                moved = (step_y + along * rise_y) * slope_y[i] + (step_x + along * rise_x) * slope_x[i]
                rest = model.zero + scale * light[i] + moved
                residual[i] = np.float32(value[i]) - rest
    return residuals


@kernel
def bin_residuals(
    values: np.ndarray,
    weights: np.ndarray,
    model: Model,
    used: np.ndarray,
    bin_frames: int,
    wanted: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill (bins, pixels) with what the model leaves of the used frames, moved by whole pixels.

    `wanted` lists the pixels, by their place in the flattened canvas.
    """
    runs, (height, width) = model.runs, model.table.shape[-2:]
    totals = np.zeros(height * width, np.float32)
    samples = np.zeros(height * width, np.float32)
    for t in range(len(values)):
        frame_weights = weights[t % len(weights)]
        for run in range(len(runs) if used[t] else 0):
            at = min(run, model.halves.shape[1] - 1)
            half_y = model.halves[t, at, 0]
            half_x = model.halves[t, at, 1]
            scale = model.shares[t, at, 0]
            step_y = model.shares[t, at, 1]
            step_x = model.shares[t, at, 2]
            rise_y = model.shares[t, at, 3]
            rise_x = model.shares[t, at, 4]
            planes = model.table[half_y & 1, half_x & 1]
            y = (half_y >> 1) + runs[run, 0]
            x = (half_x >> 1) + runs[run, 1]
            first = runs[run, 3]
            place = (model.corners[t, at, 0] + runs[run, 0]) * width + model.corners[t, at, 1] + runs[run, 1]
            value, weight = values[t, first:], frame_weights[first:]
            total, count = totals[place:], samples[place:]
            light = planes[LIGHT, y, x:]
            slope_y = planes[SLOPE_Y, y, x:]
            slope_x = planes[SLOPE_X, y, x:]
            for i in range(runs[run, 2]):
                along = np.float32(np.int32(i))
                moved = (step_y + along * rise_y) * slope_y[i] + (step_x + along * rise_x) * slope_x[i]
                rest = model.zero + scale * light[i] + moved
                total[i] += weight[i] * (np.float32(value[i]) - rest)
                count[i] += weight[i]
        if t + 1 == len(values) or (t + 1) % bin_frames == 0:
            total = sums[t // bin_frames]
            count = counts[t // bin_frames]
            for i in range(len(wanted)):
                total[i], count[i] = totals[wanted[i]], samples[wanted[i]]
                totals[wanted[i]] = samples[wanted[i]] = 0


@kernel
def paint_means(
    sums: np.ndarray, counts: np.ndarray, resting: np.ndarray, runs: np.ndarray, images: np.ndarray
) -> None:
    """Fill (bins, channels, y, x) with `resting` plus the means of (channels, bins, pixels), or NaN."""
    missing = np.full(1, np.nan, np.float32)[0]
    for channel in range(len(sums)):
        for t in range(sums.shape[1]):
            images[t, channel] = missing
            for run in range(len(runs)):
                first = runs[run, 3]
                line = images[t, channel, runs[run, 0], runs[run, 1] :]
                total = sums[channel, t, first:]
                count = counts[channel, t, first:]
                rest = resting[channel, first:]
                for i in range(runs[run, 2]):
                    if count[i] > 0:
                        line[i] = rest[i] + total[i] / count[i]


@kernel
def mark_runs(runs: np.ndarray, corners: np.ndarray, mask: np.ndarray) -> None:
    """Set every canvas pixel that the runs cover from any of the corners."""
    for t in range(len(corners)):
        for run in range(len(runs)):
            x = corners[t, 1] + runs[run, 1]
            mask[corners[t, 0] + runs[run, 0], x : x + runs[run, 2]] = True
