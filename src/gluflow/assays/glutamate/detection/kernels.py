"""The loops over evidence, which is int8 and (pixels, bins)."""

from typing import NamedTuple

import numpy as np

from gluflow.compiled import kernel, part

KNEE = np.float32(3.5)
NOISE_BITS = 14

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
    background: np.ndarray,
    from_tiles: Rows,
) -> None:
    """Take the change of brightness and any (bins, tiles) background from (bins, pixels) sums, in place."""
    _, tiles, weights = from_tiles  # four for each pixel
    for t in range(len(sums)):
        total, count, glow = sums[t], counts[t], background[t]
        for i in range(len(light)):
            total[i] -= count[i] * brightness[t] * light[i]
        for i in range(len(light) if len(glow) else 0):
            level = np.float32(0)
            for j in range(4 * i, 4 * i + 4):
                level += weights[j] * glow[np.uint32(tiles[j])]
            total[i] -= count[i] * level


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
    block = np.empty((len(kept), 256), np.int8)
    model = np.empty(256, np.float32)
    state = np.uint64(noise[0] + 129 + 256 * first_pixel)
    for first in range(0, len(scales), 256):
        scale = scales[first : first + 256]
        for k in range(len(kept)):
            t, row = kept[k], block[k]
            model[:] = 0
            for j in range(len(loadings)):
                share, loading = bins.basis[t, j], loadings[j, first:]
                for i in range(len(scale) if share else 0):
                    model[i] += share * loading[i]
            total = bins.sums[t, first_pixel + first :]
            count = bins.counts[t, first_pixel + first :]
            variance = bins.variances[t]
            for i in range(len(scale)):
                spread = np.sqrt(max(count[i] * variance, np.float32(1e-3)))
                value = (total[i] - count[i] * model[i]) * scale[i] / spread
                value = np.rint(min(max(value, np.float32(-127)), np.float32(127)))
                row[i] = np.int8(value if count[i] > 0 else np.float32(-128))
        for i in range(len(scale)):
            column = out[first + i]
            for k in range(len(kept)):
                column[k] = block[k, i]
                if column[k] == -128:
                    state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                    column[k] = noise[state >> np.uint64(64 - NOISE_BITS)]


@kernel
def merge_bins(values: np.ndarray, count: int) -> np.ndarray:
    """Sum `count` bins at a time, scaled so that noise keeps its size."""
    merged = np.empty((len(values), values.shape[1] // count), np.int8)
    scale = np.float32(1 / np.sqrt(count))
    for pixel in range(len(values)):
        for t in range(merged.shape[1]):
            total = 0
            for i in range(count):
                total += values[pixel, t * count + i]
            merged[pixel, t] = np.int8(np.rint(min(max(float(total * scale), -127.0), 127.0)))
    return merged


@kernel
def pixel_noise(values: np.ndarray) -> np.ndarray:
    """Return each pixel's noise variance and third moment, from differences, where signal mostly cancels."""
    moments = np.zeros((2, len(values)))
    n = max(values.shape[1] - 2, 0)
    for pixel in range(len(values)):
        row = values[pixel]
        second = third = np.float32(0)
        for t in range(n):
            bend = _bend(row, t)
            second += bend * bend
            third += bend * bend * bend
        moments[0, pixel] = second / 6 / max(n, 1)
        moments[1, pixel] = third / 6 / max(n, 1)
    return moments


@kernel
def shared_noise(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the covariance of the noise of pairs of pixels, from the same differences."""
    covariances = np.zeros(len(first), np.float32)
    n = max(values.shape[1] - 2, 0)
    for pair in range(len(first)):
        one = values[first[pair]]
        other = values[second[pair]]
        total = np.float32(0)
        for t in range(n):
            total += _bend(one, t) * _bend(other, t)
        covariances[pair] = total / 6 / max(n, 1)
    return covariances


@part
def _bend(row: np.ndarray, t: int) -> np.float32:
    return np.float32(2) * np.float32(row[t + 1]) - np.float32(row[t]) - np.float32(row[t + 2])


@part
def _add_rows(
    trace: np.ndarray, rows: np.ndarray, which: np.ndarray, weights: np.ndarray, scales: np.ndarray
) -> None:
    """Add the chosen rows, each times its weight and its row's scale, four at a time."""
    whole = len(which) // 4 * 4
    for j in range(0, whole, 4):
        a = rows[which[j]]
        b = rows[which[j + 1]]
        c = rows[which[j + 2]]
        d = rows[which[j + 3]]
        p = weights[j] * scales[which[j]]
        q = weights[j + 1] * scales[which[j + 1]]
        r = weights[j + 2] * scales[which[j + 2]]
        s = weights[j + 3] * scales[which[j + 3]]
        for t in range(len(trace)):
            trace[t] += (
                p * np.float32(a[t]) + q * np.float32(b[t]) + r * np.float32(c[t]) + s * np.float32(d[t])
            )
    for j in range(whole, len(which)):
        a, p = rows[which[j]], weights[j] * scales[which[j]]
        for t in range(len(trace)):
            trace[t] += p * np.float32(a[t])


@kernel
def apply_filters(values: np.ndarray, whiten: np.ndarray, filters: Rows, traces: np.ndarray) -> None:
    """Add what each spatial filter reads to its trace."""
    for k in range(len(traces)):
        own, weights = _row(filters, k)
        _add_rows(traces[k], values, own, weights, whiten)


@part
def _match_in_time(trace: np.ndarray, taps: np.ndarray, out: np.ndarray) -> float:
    """Fill `out` with the centred, matched trace, and return its standard deviation."""
    out[:] = 0
    for lag in range(len(taps)):
        later, tap = trace[lag:], taps[lag]
        for t in range(len(later)):
            out[t] += tap * later[t]
    mean = np.float32(0)
    for t in range(len(out)):
        mean += out[t]
    mean, square = mean / np.float32(len(out)), np.float32(0)
    for t in range(len(out)):
        out[t] -= mean
        square += out[t] * out[t]
    return max(np.sqrt(square / len(out)), 1e-10)


@part
def _unskew(value: np.float32, sixth: np.float32) -> np.float32:
    # Hall's (1992) monotone cubic, which makes skewed noise normal.
    return (
        value
        - sixth * (value * value - np.float32(1))
        + sixth * sixth * np.float32(1 / 3) * value * value * value
    )


@part
def _tally_events(
    trace: np.ndarray, taps: np.ndarray, noise: float, skew: float, matched: np.ndarray
) -> tuple:
    """Return a trace's mean evidence for upward and downward events, its variance and its third moment.

    The trace is matched in time; the moments are in units of the `noise` variance, whose `skew` is undone.
    Evidence is tallied in units of the trace's own spread. It grows as the fourth power, and linearly past
    the knee, like the likelihood ratio of rare events.
    """
    spread = _match_in_time(trace, taps, matched)
    n = len(trace)
    variance, scale = spread**2 / noise, np.float32(1 / spread)
    sixth = np.float32(min(max(skew, -1.0), 1.0) / max(variance, 1.0) ** 1.5 / 6)
    up = both = third = np.float32(0)
    for t in range(n):
        raw = matched[t] * scale
        value = _unskew(raw, sixth)
        size = abs(value)
        capped = min(size, KNEE)
        evidence = capped * capped * capped * (np.float32(4) * size - np.float32(3) * capped)
        up += evidence if value > 0 else np.float32(0)
        both, third = both + evidence, third + raw * raw * raw
    return up / n, (both - up) / n, variance, third / n * variance**1.5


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
        _add_rows(trace, values, own, weights, pixels[0])
        _add_rows(trace, traces, sources, amounts, minus)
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
    values: np.ndarray, pixels: np.ndarray, traces: np.ndarray, taps: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average each source's patch of `pixels` (-1 for none), weighted by how much it seems to release.

    Also returns the weights' mean square, slope and curvature, from which the share of noise follows.
    """
    patches = np.zeros(pixels.shape, np.float32)
    moments = np.zeros((3, len(traces)))
    n = traces.shape[1]
    matched = np.empty(n, np.float32)
    weights = np.empty(n, np.float32)
    for k in range(len(traces)):
        _match_in_time(traces[k], taps, matched)
        scale = np.float32(scales[k])
        square = slope = curvature = mean = np.float32(0)
        for t in range(n):
            size = max(matched[t] * scale, np.float32(0))
            capped = min(size, KNEE)
            matched[t] = capped * (np.float32(2) * size - capped)
            mean = mean + matched[t]
            square = square + matched[t] ** 2
            slope = slope + np.float32(2) * capped
            curvature += np.float32(2) if np.float32(0) < size < KNEE else np.float32(0)
        matched -= mean / np.float32(n)
        moments[0, k] = square / n - (mean / n) ** 2
        moments[1, k] = slope / n
        moments[2, k] = curvature / n
        weights[:] = 0
        for lag in range(min(len(taps), n)):
            later, tap = weights[lag:], taps[lag]
            for t in range(len(later)):
                later[t] += tap * matched[t]
        for j in range(pixels.shape[1]):
            if pixels[k, j] >= 0:
                row, total = values[pixels[k, j]], np.float32(0)
                for t in range(n):
                    total += weights[t] * np.float32(row[t])
                patches[k, j] = total / n
    return patches, moments
