"""Images that are nearly all NaN, as the zlib streams that TIFF and HDF5 store (RFC 1950 and 1951).

A compressor would have to scan gigabytes of empty canvas per trial. Here the time follows the imaged pixels.
With libdeflate at its fastest level instead, a whole run of `benchmarks/slap2.py speed` takes about 30% more
CPU time.

The stream alternates between two kinds of DEFLATE block. A gap is a block of fixed Huffman codes, which
spells out one NaN and then repeats it. A run of imaged pixels, whose noise hardly compresses, is a stored
block: its length, and the bytes as they are.
"""

import numba
import numpy as np

from gluflow.compiled import compiled

NAN_BYTES = (0x00, 0x00, 0xC0, 0x7F)  # little-endian float32
LONGEST_REPEAT = 64  # pixels; a match holds at most 258 bytes
LONGEST_RUN = 16_000  # pixels; a stored block holds at most 65,535 bytes

ZLIB_HEADER = (0x78, 0x01)  # DEFLATE with a 32 KiB window, at the fastest level

# Adler-32 is the sum of all bytes (low), and the sum of that running sum (high).
ADLER_MODULUS = 65521
NAN_SUM = sum(NAN_BYTES)  # what one NaN adds to the low sum
NAN_RUNNING_SUM = sum((4 - place) * byte for place, byte in enumerate(NAN_BYTES))  # and, from 0, to the high

# RFC 1951, 3.2.6: the first symbol of each range of fixed codes, its code, and the codes' length in bits.
FIXED_CODE_RANGES = ((0, 0b00110000, 8), (144, 0b110010000, 9), (256, 0b0000000, 7), (280, 0b11000000, 8))
FIRST_LENGTH_SYMBOL = 257  # stands for the shortest match
SHORTEST_MATCH_BYTES = 3
END_OF_BLOCK_BITS = 7  # all zero
BLOCK_HEADER_BITS = 3  # whether it is the last block, then its type: 0 for stored

# A code is (bits, how many), with the first bit lowest.
Code = tuple[int, int]
FIXED_BLOCK_HEADER = (0b010, BLOCK_HEADER_BITS)
FOUR_BYTES_BACK = (0b11000, 5)  # the code of a match's distance


def _huffman(symbol: int) -> Code:
    """Return a symbol's fixed code. Huffman codes are stored with their highest bit first."""
    first_symbol, first_code, n_bits = max(row for row in FIXED_CODE_RANGES if row[0] <= symbol)
    digits = f"{first_code + symbol - first_symbol:0{n_bits}b}"
    return int(digits[::-1], 2), n_bits


def _join(*codes: Code) -> Code:
    joined = length = 0
    for bits, n_bits in codes:
        joined |= bits << length
        length += n_bits
    return joined, length


def _repeat(pixels: int) -> Code:
    """Return the code that repeats the last pixel so many times (RFC 1951, 3.2.5)."""
    excess = 4 * pixels - SHORTEST_MATCH_BYTES
    n_extra_bits = max(0, excess.bit_length() - 3)
    symbol = FIRST_LENGTH_SYMBOL + 4 * n_extra_bits + (excess >> n_extra_bits)
    extra_bits = (excess % 2**n_extra_bits, n_extra_bits)
    return _join(_huffman(symbol), extra_bits, FOUR_BYTES_BACK)


# Row 0 opens a block of fixed codes with one NaN; row n repeats it n times.
_FIRST_NAN = _join(FIXED_BLOCK_HEADER, *map(_huffman, NAN_BYTES))
CODES = np.array([_FIRST_NAN, *map(_repeat, range(1, LONGEST_REPEAT + 1))])


def deflate_page(places: np.ndarray, values: np.ndarray, n_pixels: int) -> bytes:
    """Return a float32 page of `n_pixels` that holds `values` at the rising `places`, and NaN elsewhere."""
    if len(places) and not 0 <= places[0] <= places[-1] < n_pixels:
        raise ValueError("A pixel lies beyond the page.")
    data = np.ascontiguousarray(values, "<f4").view(np.uint8)
    return _deflate(places, data, n_pixels, CODES).tobytes()


@compiled()
def _deflate(places: np.ndarray, data: np.ndarray, n_pixels: int, codes: np.ndarray) -> np.ndarray:
    # Room for the worst case: a gap and a stored block for every value, and the repeats of a whole page.
    out = np.empty(24 * len(places) + n_pixels // 16 + 64, np.uint8)
    out[0], out[1] = ZLIB_HEADER
    size = 2
    first = 0  # the next value to write
    position = 0  # the next pixel of the page
    low, high = 1, 0  # Adler-32 of no bytes
    while True:
        # A gap, then a run of values. The last run is empty, and closes the stream.
        is_last = first == len(places)
        gap = (n_pixels if is_last else places[first]) - position
        end = first
        while end < min(len(places), first + LONGEST_RUN) and places[end] - places[first] == end - first:
            end += 1
        run = data[4 * first : 4 * end]

        size = _put_gap(out, size, gap, is_last, codes)
        low, high = _add_nans_to_checksum(low, high, gap)
        size = _put_run(out, size, run)
        low, high = _add_bytes_to_checksum(low, high, run)
        position += gap + end - first
        first = end
        if is_last:
            for k, byte in enumerate((high >> 8, high, low >> 8, low)):
                out[size + k] = byte & 0xFF
            return out[: size + 4]


@numba.njit
def _put_gap(out: np.ndarray, size: int, gap: int, is_last: bool, codes: np.ndarray) -> int:
    """Write a gap's block, if any, and the header of a stored block. Return the new size."""
    pending = n_pending = 0  # bits that do not fill a byte yet
    row = 0
    pixels_left = gap
    while pixels_left > 0:
        pending |= codes[row, 0] << n_pending
        n_pending += codes[row, 1]
        pixels_left -= max(row, 1)
        row = min(pixels_left, LONGEST_REPEAT)
        while n_pending >= 8:
            out[size] = pending & 0xFF
            size += 1
            pending >>= 8
            n_pending -= 8
    if gap:
        n_pending += END_OF_BLOCK_BITS
    pending |= int(is_last) << n_pending
    n_pending += BLOCK_HEADER_BITS
    for k in range((n_pending + 7) // 8):  # a stored block goes on from a whole byte
        out[size] = (pending >> 8 * k) & 0xFF
        size += 1
    return size


@numba.njit
def _put_run(out: np.ndarray, size: int, run: np.ndarray) -> int:
    """Write a stored block's length, the length's complement, and its bytes. Return the new size."""
    for k, byte in enumerate((len(run), len(run) >> 8, ~len(run), ~len(run) >> 8)):
        out[size + k] = byte & 0xFF
    stored = out[size + 4 :]
    for k in range(len(run)):
        stored[k] = run[k]
    return size + 4 + len(run)


@numba.njit
def _add_nans_to_checksum(low: int, high: int, count: int) -> tuple[int, int]:
    """In closed form: NaN number k finds the low sum at `low + k * NAN_SUM`, and adds that four times."""
    high += 4 * count * low + NAN_RUNNING_SUM * count + 2 * NAN_SUM * count * (count - 1)
    low += NAN_SUM * count
    return low % ADLER_MODULUS, high % ADLER_MODULUS


@numba.njit
def _add_bytes_to_checksum(low: int, high: int, run: np.ndarray) -> tuple[int, int]:
    total = running_total = 0
    for k in range(len(run)):
        total += run[k]
        running_total += (len(run) - k) * run[k]
    return (low + total) % ADLER_MODULUS, (high + len(run) * low + running_total) % ADLER_MODULUS
