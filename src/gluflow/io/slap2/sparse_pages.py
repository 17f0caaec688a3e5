"""Images that are nearly all NaN, as the zlib streams that TIFF and HDF5 store (RFC 1950 and 1951).

A compressor would have to scan gigabytes of empty canvas a trial. Here the time follows the imaged pixels:
their noise, which hardly compresses, is stored as it is, and each gap repeats one NaN.
"""

import numba
import numpy as np

from gluflow.compiled import compiled

ADLER = 65521
LONGEST_REPEAT = 64  # pixels; a match holds at most 258 bytes
NAN_BYTES = (0x00, 0x00, 0xC0, 0x7F)


def _huffman(symbol: int) -> tuple[int, int]:
    """Return a symbol's fixed code, with its first bit lowest, and its length."""
    first, code, bits = max(
        row for row in [(0, 48, 8), (144, 400, 9), (256, 0, 7), (280, 192, 8)] if row[0] <= symbol
    )
    return int(f"{code + symbol - first:0{bits}b}"[::-1], 2), bits


def _join(*codes: tuple[int, int]) -> tuple[int, int]:
    joined = length = 0
    for code, bits in codes:
        joined, length = joined | code << length, length + bits
    return joined, length


def _repeat(pixels: int) -> tuple[int, int]:
    """Return the code that copies so many pixels from four bytes back."""
    excess = 4 * pixels - 3
    extra = max(0, excess.bit_length() - 3)
    return _join(_huffman(257 + 4 * extra + (excess >> extra)), (excess % 2**extra, extra), (0b11000, 5))


# Row 0 opens a block of fixed codes with one NaN; row n repeats it n times.
CODES = np.array([_join((0b010, 3), *map(_huffman, NAN_BYTES)), *map(_repeat, range(1, LONGEST_REPEAT + 1))])


def deflate_page(places: np.ndarray, values: np.ndarray, n_pixels: int) -> bytes:
    """Return a float32 page of `n_pixels` that holds `values` at the rising `places`, and NaN elsewhere."""
    if len(places) and not 0 <= places[0] <= places[-1] < n_pixels:
        raise ValueError("A pixel lies beyond the page.")
    return _deflate(places, np.ascontiguousarray(values, "<f4").view(np.uint8), n_pixels, CODES).tobytes()


@compiled()
def _deflate(places: np.ndarray, data: np.ndarray, n_pixels: int, codes: np.ndarray) -> np.ndarray:
    out = np.empty(24 * len(places) + n_pixels // 16 + 64, np.uint8)
    out[0], out[1] = 0x78, 0x01
    size, first, position, low, high = 2, 0, 0, 1, 0
    while True:
        # A gap, then a run of values. The last run is empty, and closes the stream.
        last = first == len(places)
        gap, end = (n_pixels if last else places[first]) - position, first
        while end < min(len(places), first + 16_000) and places[end] - places[first] == end - first:
            end += 1
        size = _put_gap(out, size, gap, last, codes)
        high = (high + 4 * gap * low + 511 * gap + 638 * gap * (gap - 1)) % ADLER  # sums over NAN_BYTES
        low = (low + 319 * gap) % ADLER
        run = data[4 * first : 4 * end]
        for k, byte in enumerate((len(run), len(run) >> 8, ~len(run), ~len(run) >> 8)):
            out[size + k] = byte & 0xFF
        stored, total, weighted = out[size + 4 :], 0, 0
        for k in range(len(run)):
            stored[k] = run[k]
            total, weighted = total + run[k], weighted + (len(run) - k) * run[k]
        low, high = (low + total) % ADLER, (high + len(run) * low + weighted) % ADLER
        size, position, first = size + 4 + len(run), position + gap + end - first, end
        if last:
            for k, byte in enumerate((high >> 8, high, low >> 8, low)):
                out[size + k] = byte & 0xFF
            return out[: size + 4]


@numba.njit
def _put_gap(out: np.ndarray, size: int, gap: int, last: bool, codes: np.ndarray) -> int:
    """Write a gap's block, if any, and the start of a stored block. Return the new size."""
    pending, bits, row, left = 0, 0, 0, gap
    while left > 0:
        pending, bits, left = pending | codes[row, 0] << bits, bits + codes[row, 1], left - max(row, 1)
        row = min(left, LONGEST_REPEAT)
        while bits >= 8:
            out[size] = pending & 0xFF
            size, pending, bits = size + 1, pending >> 8, bits - 8
    bits += 7 if gap else 0  # the end-of-block code is all zeros
    pending |= int(last) << bits
    for k in range((bits + 3 + 7) // 8):
        out[size] = pending >> 8 * k & 0xFF
        size += 1
    return size
