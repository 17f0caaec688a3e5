"""The loops over evidence, which is int8 and (pixels, bins)."""

from typing import NamedTuple

import numpy as np

from gluflow.compiled import kernel, part
from gluflow.lanes import (
    LANES,
    Lanes,
    Line,
    counting,
    lane_sum,
    line,
    maximum,
    minimum,
    repeat,
    rint,
    sqrt,
    where,
)

KNEE = np.float32(3.5)
NOISE_BITS = 14
BLOCK_BINS, BLOCK_PIXELS = 64, 256  # that are turned at once from (bins, pixels) to (pixels, bins)
UNSAMPLED = -128

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # a sparse matrix: its rows' starts, columns and values


class Bins(NamedTuple):
    """A segment before it is quantised; all float32."""

    sums: np.ndarray  # (bins, pixels)
    counts: np.ndarray  # (bins, pixels)
    basis: np.ndarray  # (bins, functions)
    variances: np.ndarray  # (bins,) of the noise, relative to the usual


@kernel
def subtract_nuisance(
    sums: np.ndarray,
    counts: np.ndarray,
    brightness: np.ndarray,
    light: np.ndarray,
    runs: np.ndarray,
    background: np.ndarray,
    tile_rows: np.ndarray,
) -> None:
    """Take the change of brightness and any background from (bins, pixels) sums, in place.

    `background` is (bins, rows of tiles, x), and `tile_rows` says where each run lies between those rows.
    """
    last = background.shape[1] - 1
    for t in range(len(sums)):
        for run in range(len(runs)):
            x, length, first = runs[run, 1], runs[run, 2], runs[run, 3]
            row = int(tile_rows[run])
            above, below = line(background, t, row, x), line(background, t, min(row + 1, last), x)
            total, count, down = line(sums, t, first), line(counts, t, first), repeat(tile_rows[run] - row)
            for start in range(0, length, LANES):
                here = (start, length)
                level = brightness[t] * line(light, first)[here]
                if background.size:
                    level += above[here] + down * (below[here] - above[here])
                total[here] -= count[here] * level


@kernel
def quantise(
    bins: Bins,
    kept: np.ndarray,
    first_pixel: int,
    loadings: np.ndarray,
    scales: np.ndarray,
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill (some pixels, kept bins) with the sums less their fit, scaled to a constant noise.

    Where nothing was sampled, entries of `noise` stand in: gaps would make the rest look like outliers.
    """
    block = np.empty((BLOCK_BINS, BLOCK_PIXELS), np.int8)
    state = np.uint64(noise[0] + 129 + 256 * first_pixel)
    for first in range(0, len(scales), BLOCK_PIXELS):
        width = min(BLOCK_PIXELS, len(scales) - first)
        for first_bin in range(0, len(kept), BLOCK_BINS):
            height = min(BLOCK_BINS, len(kept) - first_bin)
            for k in range(height):
                t = kept[first_bin + k]
                total, count = (
                    line(bins.sums, t, first_pixel + first),
                    line(bins.counts, t, first_pixel + first),
                )
                for start in range(0, width, LANES):
                    here, model = (start, width), repeat(0)
                    for j in range(len(loadings)):
                        model += bins.basis[t, j] * line(loadings, j, first)[here]
                    noise_sd = sqrt(maximum(count[here] * bins.variances[t], 1e-3))
                    value = (total[here] - count[here] * model) * line(scales, first)[here] / noise_sd
                    line(block, k, 0)[here] = where(count[here] > 0, _to_byte(value), UNSAMPLED)
            for i in range(width):
                source, target = line(block, 0, i), line(out, first + i, first_bin)
                for k in range(height):
                    stored = source[k * BLOCK_PIXELS]
                    if stored == UNSAMPLED:
                        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                        stored = noise[state >> np.uint64(64 - NOISE_BITS)]
                    target[k] = stored


@part
def _to_byte(values: Lanes) -> Lanes:
    return rint(minimum(maximum(values, -127), 127))


@kernel
def merge_bins(values: np.ndarray, count: int) -> np.ndarray:
    """Sum `count` bins at a time, scaled so that noise keeps its size."""
    n_bins = values.shape[1]
    merged = np.empty((len(values), n_bins // count), np.int8)
    running = np.empty(n_bins, np.int8)  # as if a merged bin began at every bin
    for pixel in range(len(values)):
        row, sums, target = line(values, pixel, 0), line(running, 0), line(merged, pixel, 0)
        for start in range(0, n_bins, LANES):
            total = repeat(0)
            for ahead in range(count):
                total += row[start + ahead, n_bins]
            sums[start, n_bins] = _to_byte(total * count**-0.5)
        for t in range(merged.shape[1]):
            target[t] = sums[t * count]
    return merged


@kernel
def pixel_noise(values: np.ndarray) -> np.ndarray:
    """Return each pixel's noise variance and third moment, from differences, where signal mostly cancels."""
    moments = np.empty((2, len(values)))
    n = max(values.shape[1] - 2, 0)
    for pixel in range(len(values)):
        row = line(values, pixel, 0)
        second = third = repeat(0)
        for start in range(0, n, LANES):
            bend = _bend(row, start, n)
            second, third = second + bend * bend, third + bend * bend * bend
        moments[0, pixel] = lane_sum(second) / 6 / max(n, 1)
        moments[1, pixel] = lane_sum(third) / 6 / max(n, 1)
    return moments


@kernel
def shared_noise(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the covariance of the noise of pairs of pixels, from the same differences."""
    covariances = np.empty(len(first), np.float32)
    n = max(values.shape[1] - 2, 0)
    for pair in range(len(first)):
        one, other = line(values, first[pair], 0), line(values, second[pair], 0)
        total = repeat(0)
        for start in range(0, n, LANES):
            total += _bend(one, start, n) * _bend(other, start, n)
        covariances[pair] = lane_sum(total) / 6 / max(n, 1)
    return covariances


@part
def _bend(row: Line, start: int, stop: int) -> Lanes:
    return 2 * row[start + 1, stop + 1] - row[start, stop] - row[start + 2, stop + 2]


@part
def _add_rows(
    trace: Line, rows: np.ndarray, which: np.ndarray, weights: np.ndarray, scales: np.ndarray
) -> None:
    """Add the chosen rows, each times its weight and its row's scale."""
    n_bins = rows.shape[1]
    whole = n_bins - n_bins % (4 * LANES) if len(which) else 0
    for start in range(0, whole, 4 * LANES):  # four vectors at a time, which share the look-up of a row
        a = b = c = d = repeat(0)
        for j in range(len(which)):
            row, weight = line(rows, which[j], start), repeat(weights[j] * line(scales, which[j])[0])
            a, b = a + weight * row[0, LANES], b + weight * row[LANES, 2 * LANES]
            c, d = c + weight * row[2 * LANES, 3 * LANES], d + weight * row[3 * LANES, 4 * LANES]
        for index, total in enumerate((a, b, c, d)):
            trace[start + index * LANES, start + (index + 1) * LANES] += total
    for j in range(len(which)):
        for start in range(whole, n_bins, LANES):
            trace[start, n_bins] += weights[j] * scales[which[j]] * line(rows, which[j], 0)[start, n_bins]


@kernel
def apply_filters(values: np.ndarray, whiten: np.ndarray, filters: Rows, traces: np.ndarray) -> None:
    """Add what each spatial filter reads to its trace."""
    for k in range(len(traces)):
        own, weights = _row(filters, k)
        _add_rows(line(traces, k, 0), values, own, weights, whiten)


@part
def _match_in_time(trace: np.ndarray, taps: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with the centred, matched trace, and return its standard deviation."""
    n, source, target = len(trace), line(trace, 0), line(out, 0)
    total = square = repeat(0)
    for start in range(0, n, LANES):
        matched = repeat(0)
        for lag in range(len(taps)):
            matched += taps[lag] * source[start + lag, n]
        target[start, n] = matched
        total += matched
    mean = lane_sum(total) / n
    for start in range(0, n, LANES):
        target[start, n] -= mean
        square += target[start, n] * target[start, n]
    return max(np.sqrt(lane_sum(square) / n), 1e-10)


@part
def _tally_events(
    trace: np.ndarray, taps: np.ndarray, noise: float, skew: float, matched: np.ndarray
) -> tuple:
    """Return a trace's mean evidence for upward and downward events, its variance and its third moment.

    The trace is matched in time; the moments are in units of the `noise` variance, whose `skew` is undone.
    Evidence is tallied in units of the trace's own SD. It grows as the fourth power, and linearly past the
    knee, like the likelihood ratio of rare events.
    """
    sd = _match_in_time(trace, taps, matched)
    n, variance, scale = len(trace), sd**2 / noise, repeat(1 / sd)
    excess = max(variance, 1.0)
    sixth = repeat(min(max(skew, -1.0), 1.0) / (6 * excess * np.sqrt(excess)))
    up = both = third = repeat(0)
    for start in range(0, n, LANES):
        raw = line(matched, 0)[start, n] * scale
        cube = raw * raw * raw
        # Hall's (1992) monotone cubic, which makes skewed noise normal.
        value = (raw - sixth * (raw * raw - 1) + sixth * sixth / 3 * cube) * (counting(start) < n)
        size = maximum(value, 0 - value)
        capped = minimum(size, KNEE)
        evidence = capped * capped * capped * (4 * size - 3 * capped)
        up, both, third = up + where(value > 0, evidence, 0), both + evidence, third + cube
    return lane_sum(up) / n, lane_sum(both - up) / n, variance, lane_sum(third) / n * variance**1.5


class Noise(NamedTuple):
    """What `tally_filters` needs of a `Null`."""

    taps: np.ndarray
    cubed_taps: float  # their sum
    variance: float
    skew: float


@kernel
def tally_filters(
    values: np.ndarray,
    pixels: np.ndarray,
    coupling: Rows,
    filters: Rows,
    shares: Rows,
    others: Rows,
    traces: np.ndarray,
    null: Noise,
) -> np.ndarray:
    """Tally what each filter reads, less its `shares` of the `others`, whose `traces` are known.

    `pixels` is each pixel's whitening factor, skew and resting light, and `coupling` the correlation of its
    noise with its neighbours'. Returns the rows of `_tally_events`, then the skew that the pixels' noise
    gives, and the resting light in units of noise.
    """
    taps, cubed_taps, variance, skew = null
    tallies = np.empty((6, len(filters[0]) - 1))
    trace = np.empty(values.shape[1], np.float32)
    matched = np.empty(values.shape[1], np.float32)
    net = np.zeros(len(values), np.float32)
    moments = np.empty(4)
    minus = np.full(len(traces), -1, np.float32)
    for k in range(tallies.shape[1]):
        own, weights = _row(filters, k)
        sources, amounts = _row(shares, k)
        trace[:] = 0
        _add_rows(line(trace, 0), values, own, weights, pixels[0])
        _add_rows(line(trace, 0), traces, sources, amounts, minus)
        for i in range(len(own)):
            net[own[i]] = weights[i]
        for j in range(len(sources)):
            theirs, their_weights = _row(others, sources[j])
            for i in range(len(theirs)):
                net[theirs[i]] -= amounts[j] * their_weights[i]
        moments[:] = 0
        _drain(net, own, pixels, coupling, moments)
        for source in sources:
            _drain(net, _row(others, source)[0], pixels, coupling, moments)
        independent = max(moments[0], 1e-6)
        noise = max(independent + moments[3], 0.1 * independent)
        tallies[4, k] = moments[1] * cubed_taps / noise**1.5
        tallies[5, k] = moments[2] / np.sqrt(noise)
        found = _tally_events(trace, taps, noise * variance, tallies[4, k] * skew / variance**1.5, matched)
        tallies[0, k], tallies[1, k], tallies[2, k], tallies[3, k] = found
    return tallies


@part
def _row(rows: Rows, k: int) -> tuple[np.ndarray, np.ndarray]:
    return rows[1][rows[0][k] : rows[0][k + 1]], rows[2][rows[0][k] : rows[0][k + 1]]


@part
def _drain(
    net: np.ndarray, which: np.ndarray, pixels: np.ndarray, coupling: Rows, moments: np.ndarray
) -> None:
    """Add these pixels of a filter to its variance, third moment, light and covariance, and clear them."""
    for pixel in which:
        weight, net[pixel] = net[pixel], 0
        for j in range(coupling[0][pixel], coupling[0][pixel + 1] if weight else 0):
            moments[3] += 2 * weight * coupling[2][j] * net[coupling[1][j]]  # the first of a pair counts it
        moments[0] += weight * weight
        moments[1] += weight * weight * weight * pixels[1, pixel]
        moments[2] += weight * pixels[2, pixel]


@kernel
def rows_on_patches(matrix: Rows, n_pixels: int, which: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return (patches, n) rows of a sparse matrix, each at its patch's `pixels` (-1 for none)."""
    values = np.zeros((which.shape[0], which.shape[1], pixels.shape[1]), np.float32)
    place = np.full(n_pixels + 1, -1)  # the last entry stands for the missing pixels
    for k in range(len(which)):
        for i in range(pixels.shape[1]):
            place[pixels[k, i]] = i
        for j in range(which.shape[1]):
            columns, weights = _row(matrix, which[k, j])
            for i in range(len(columns)):
                if place[columns[i]] >= 0:
                    values[k, j, place[columns[i]]] = weights[i]
        for i in range(pixels.shape[1]):
            place[pixels[k, i]] = -1
    return values


@kernel
def trigger_patches(
    values: np.ndarray,
    first_bin: int,
    pixels: np.ndarray,
    traces: np.ndarray,
    taps: np.ndarray,
    scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Average each source's patch of `pixels` (-1 for none), weighted by how much it seems to release.

    Also returns the weights' mean square, slope and curvature, from which the share of noise follows.
    """
    patches = np.zeros(pixels.shape, np.float32)
    moments = np.zeros((3, len(traces)))
    n = traces.shape[1]
    matched = np.empty(n, np.float32)
    padded = np.zeros(len(taps) + n, np.float32)  # so that the first bins have a past
    weights = np.empty(n, np.float32)
    for k in range(len(traces)):
        _match_in_time(traces[k], taps, matched)
        releases, weight = line(padded, len(taps)), line(weights, 0)
        total = square = slope = curvature = repeat(0)
        for start in range(0, n, LANES):
            size = maximum(line(matched, 0)[start, n] * scales[k], 0)
            capped = minimum(size, KNEE)
            release = capped * (2 * size - capped)
            releases[start, n] = release
            total, square, slope = total + release, square + release * release, slope + 2 * capped
            curvature += 2 * (size > 0) * (size < KNEE)
        mean = lane_sum(total) / n
        moments[0, k] = lane_sum(square) / n - mean**2
        moments[1, k], moments[2, k] = lane_sum(slope) / n, lane_sum(curvature) / n
        for start in range(0, n, LANES):
            releases[start, n] -= mean
        for start in range(0, n, LANES):
            total = repeat(0)
            for lag in range(len(taps)):
                total += taps[lag] * releases[start - lag, n - lag]
            weight[start, n] = total
        for j in range(pixels.shape[1]):
            if pixels[k, j] >= 0:
                patches[k, j] = _dot(weight, line(values, pixels[k, j], first_bin), n) / n
    return patches, moments


@part
def _dot(one: Line, other: Line, n: int) -> float:
    even = odd = repeat(0)  # two sums, so that neither waits for the other
    for start in range(0, n, 2 * LANES):
        even += one[start, n] * other[start, n]
        odd += one[start + LANES, n] * other[start + LANES, n]
    return lane_sum(even + odd)
