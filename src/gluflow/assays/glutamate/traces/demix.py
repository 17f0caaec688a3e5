"""Demixing: from raw frames to every source's amplitude in every frame."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.sources import Sources
from gluflow.compiled import kernel, part
from gluflow.lanes import LANES, lane_sum, line, repeat
from gluflow.registration.canvas import interpolation_taps
from gluflow.registration.filters import empty_strip
from gluflow.registration.kernels import Model, resting_light, resting_run
from gluflow.registration.placed import PlacedTrial

PHASES = 4  # positions within a pixel, on each axis
LEAST_WEIGHT = 0.003  # of a filter's peak; its tails beyond that are not read
LEAST_VIEW = 0.1  # of a source's usual information, below which a frame says nothing about it


# The loop over every sample, which takes all that extraction needs from a frame while it is in the cache.


class Filters(NamedTuple):
    """The pixels that each source is read from, one source after the other."""

    starts: np.ndarray  # (sources + 1,) of each source's runs
    runs: np.ndarray  # (runs + 1,) the first entry of each run of up to `LANES` neighbouring pixels
    places: np.ndarray  # (entries,) in the flattened canvas
    # (phases, phases, 2, entries): the filter, and its product with the footprint. For superpixels, which
    # average the footprint before that product is taken, the footprint itself.
    table: np.ndarray

    @classmethod
    def of(cls, n_entries: np.ndarray, places: np.ndarray, table: np.ndarray) -> "Filters":
        """Cut the entries into runs, given how many each source has."""
        source_starts: np.ndarray = np.r_[0, np.cumsum(n_entries)]
        breaks = np.union1d(source_starts, np.flatnonzero(np.diff(places) != 1) + 1)
        entries = np.arange(len(places) + 1)
        along = entries - breaks[np.searchsorted(breaks, entries, "right") - 1]
        runs = np.flatnonzero(along % LANES == 0)
        return cls(np.searchsorted(runs, source_starts), runs, places.astype(np.int64), table)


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
    strip_index: np.ndarray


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
    """Fill `out` with the readings of (frames, pixels) values."""
    runs, corners, width = model.runs, places.corners, model.table.shape[-1]
    n_tiles = out.tiles.shape[2]
    canvas = np.zeros((2, model.table.shape[-2] * width), np.float32)  # residuals and samples
    strips = np.zeros((2, n_tiles * tiles.side_px), np.float32)
    for t in range(len(values)):
        corner, share = corners[t, 0] * width + corners[t, 1], repeat(np.float32(used[t]))
        change = light = repeat(0)
        for run in range(len(runs)):
            y, x, length, first = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
            resting = resting_run(model, t, run)
            value, weight = line(values, t, first), line(weights, min(t, len(weights) - 1), first)
            residual, seen = line(canvas, 0, corner + y * width + x), line(canvas, 1, corner + y * width + x)
            moved = line(model.corners, t, min(run, model.corners.shape[1] - 1), 0)
            in_strip = tiles.strip_index[np.uint32(y + moved[0]) // np.uint32(tiles.side_px), x + moved[1]]
            tile_sums, tile_samples = line(strips, 0, in_strip), line(strips, 1, in_strip)
            for start in range(0, length, LANES):
                here = (start, length)
                samples, rest = weight[here], resting_light(resting, here)
                left = samples * (value[here] - model.zero - rest)
                residual[here], seen[here] = left, samples
                tile_sums[here] += share * left
                tile_samples[here] += share * samples
                change, light = change + left, light + samples * rest
        out.field[0, t], out.field[1, t] = lane_sum(change), lane_sum(light)
        _project(canvas, filters, places, out.projected, t)
        if t + 1 < len(values) and corners[t + 1, 0] * width + corners[t + 1, 1] != corner:
            _erase(canvas, runs, corner, width)
        if t + 1 == len(values) or (t + 1) % bin_frames == 0:
            for kind in range(2):
                empty_strip(
                    line(strips, kind, 0), tiles.side_px, line(out.tiles, kind, t // bin_frames, 0), n_tiles
                )


@part
def _project(canvas: np.ndarray, filters: Filters, places: Places, out: np.ndarray, t: int) -> None:
    starts, runs, pixels = line(filters.starts, 0), line(filters.runs, 0), line(filters.places, 0)
    residuals, samples = line(canvas, 0, 0), line(canvas, 1, 0)
    for source in range(len(filters.starts) - 1):
        at = min(source, places.steps.shape[1] - 1)
        phase, step = line(places.phases, t, at, 0), places.steps[t, at]
        weights = line(filters.table, phase[0], phase[1], 0, 0)
        products = line(filters.table, phase[0], phase[1], 1, 0)
        first, end = runs[starts[source]], runs[starts[source + 1]]
        is_inside = end > first and pixels[first] + step >= 0 and pixels[end - 1] + step < canvas.shape[1]
        total = information = repeat(0)
        for run in range(starts[source], starts[source + 1] if is_inside else 0):
            entries, place = (runs[run], runs[run + 1]), pixels[runs[run]] + step
            here = (place, place + entries[1] - entries[0])
            total += weights[entries] * residuals[here]
            information += products[entries] * samples[here]
        out[0, source, t], out[1, source, t] = lane_sum(total), lane_sum(information)


@part
def _erase(canvas: np.ndarray, runs: np.ndarray, corner: int, width: int) -> None:
    for kind in range(2):
        for run in range(len(runs)):
            pixels = line(canvas, kind, corner + runs[run, 0] * width + runs[run, 1])
            for start in range(0, runs[run, 2], LANES):
                pixels[start, runs[run, 2]] = 0


@kernel
def superpixel_information(
    weights: np.ndarray,
    index: np.ndarray,
    owners: np.ndarray,
    places: Places,
    filters: Filters,
    canvas_width: int,
    out: np.ndarray,
) -> None:
    """Fill (sources, frames) with what each filter reads of its footprint, averaged over each superpixel.

    `index` and `owners` are those of the field's `Layout`. The frames are rigid.
    """
    sizes = np.bincount(owners).astype(np.float32)
    means = np.zeros(len(sizes), np.float32)
    pixels = np.empty(len(filters.places), np.int64)
    rows = filters.places // canvas_width
    columns = filters.places % canvas_width
    for t in range(out.shape[1]):
        table = filters.table[places.phases[t, 0, 0], places.phases[t, 0, 1]]
        for source in range(len(out)):
            first, end = filters.runs[filters.starts[source]], filters.runs[filters.starts[source + 1]]
            for j in range(first, end):
                y, x = rows[j] - places.corners[t, 0], columns[j] - places.corners[t, 1]
                pixels[j] = index[y, x] if 0 <= y < index.shape[0] and 0 <= x < index.shape[1] else -1
                if pixels[j] >= 0:
                    means[owners[pixels[j]]] += table[1, j] / sizes[owners[pixels[j]]]
            information = np.float32(0)
            for j in range(first, end):
                if pixels[j] >= 0:
                    information += table[0, j] * weights[t, pixels[j]] * means[owners[pixels[j]]]
            for j in range(first, end):
                if pixels[j] >= 0:
                    means[owners[pixels[j]]] = 0
            out[source, t] = information


# Every source's amplitude in every frame, by shot-noise-weighted least squares on the raw samples.
#
# The footprints move with the tissue, so the frames are never resampled.


def footprint_matrix(sources: Sources, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the footprints as (sources, all canvas pixels)."""
    source, y, x = np.nonzero(sources.footprints)
    pixels = np.ravel_multi_index(
        (y + sources.corners_px[source, 0], x + sources.corners_px[source, 1]), shape
    )
    parts = (sources.footprints[source, y, x], (source, pixels))
    return sparse.csr_array(parts, shape=(len(sources.footprints), int(np.prod(shape))))


def bent_like(trial: PlacedTrial, sources: Sources) -> Sources:
    """Return the sources as a trial shows them that is turned or deformed against the others."""
    side = sources.footprints.shape[1]
    shape = trial.coverage.shape
    peaks_px = trial.own_points(sources.peaks_px)
    offsets_px = np.argwhere(np.ones((side, side)))
    corners_px = sources.corners_px + np.rint(peaks_px - sources.peaks_px).astype(np.int64)
    footprints = np.zeros_like(sources.footprints)
    for k, footprint in enumerate(sources.footprints):
        own_px = corners_px[k] + offsets_px
        near_px = own_px - (peaks_px[k] - sources.peaks_px[k])
        common_px = near_px - (trial.own_points(near_px) - own_px)
        bent = ndimage.map_coordinates(footprint, (common_px - sources.corners_px[k]).T, mode="grid-constant")
        bent = np.where(bent > LEAST_WEIGHT * footprint.max(), bent, 0)
        inside = np.all((own_px >= 0) & (own_px < shape), axis=1)
        footprints[k] = (inside * bent / max(bent.sum(), 1e-20)).reshape(side, side)
    return replace(sources, peaks_px=peaks_px, corners_px=corners_px, footprints=footprints)


class Demixer:
    """The least-squares solution for one channel of one trial."""

    def __init__(
        self,
        sources: Sources,
        variance: np.ndarray,
        coverage: np.ndarray,
        mixing: sparse.csr_array | None = None,
    ) -> None:
        """Prepare for samples of this `variance`, of which a frame has `coverage` on average.

        `mixing` is how any superpixels smear the flattened canvas.
        """
        self.filters = _weighted_filters(sources, variance, apart=mixing is not None)
        footprints = footprint_matrix(sources, variance.shape)
        self._weighted = sparse.csr_array(footprints * (coverage / variance).ravel())
        if mixing is not None:
            self._weighted = self._weighted @ mixing
        gram = (self._weighted @ footprints.T).toarray().astype(float)
        self.usual = np.maximum(gram.diagonal(), 1e-30)
        overlap = gram / np.sqrt(np.outer(self.usual, self.usual))
        np.fill_diagonal(overlap, 1 + 1e-4)
        unmixing = np.linalg.inv(overlap)
        self.unmixing = sparse.csr_array(np.where(np.abs(unmixing) > 1e-3, unmixing, 0).astype(np.float32))

    def read(self, images: sparse.csr_array) -> sparse.csr_array:
        """Return the (sources, images) amplitudes that (canvas pixels, images) give in a usual frame."""
        scale = sparse.diags_array((self.usual > 1e-30) / np.sqrt(self.usual))
        return sparse.csr_array(scale @ self.unmixing @ scale @ (self._weighted @ images), dtype=np.float32)

    def solve(self, sums: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (sources, frames) amplitudes and their precision, both 0 where a source was out of view."""
        seen = (information > LEAST_VIEW * self.usual[:, None]) & (self.usual[:, None] > 1e-30)
        scale = seen / np.sqrt(np.maximum(information, np.float32(1e-30)))
        inflation = self.unmixing.diagonal()[:, None]  # of the noise, by telling neighbours apart
        return scale * (self.unmixing @ (scale * sums)), seen * information / inflation


def phases_of(fractions_px: np.ndarray) -> np.ndarray:
    """Return which filters suit frames that lie this far, up to half a pixel, beyond a whole pixel."""
    return np.clip((fractions_px + 0.5) * PHASES, 0, PHASES - 1).astype(np.int64)


def _weighted_filters(sources: Sources, variance: np.ndarray, *, apart: bool) -> Filters:
    side = sources.footprints.shape[1]
    points_px = sources.corners_px[:, None, None] + np.moveaxis(np.indices((side, side)), 0, 2)
    places = np.ravel_multi_index(tuple(np.moveaxis(points_px, 3, 0)), variance.shape, mode="clip")
    filters = _at_phases(sources.footprints / variance.ravel()[places])
    strongest = np.abs(filters).max(axis=(0, 1))
    read = strongest > LEAST_WEIGHT * strongest.max(axis=(1, 2), keepdims=True)
    read &= np.all((points_px >= 0) & (points_px < variance.shape), axis=3)
    footprints = _at_phases(sources.footprints)
    table = np.stack([filters, footprints if apart else filters * footprints], axis=2)[..., read]
    return Filters.of(read.sum(axis=(1, 2)), places[read], np.ascontiguousarray(table))


def _at_phases(patches: np.ndarray) -> np.ndarray:
    """Return (PHASES, PHASES, sources, side, side) patches, as pixels that far ahead see them."""
    side = patches.shape[1]
    fractions = (np.arange(PHASES) + 0.5) / PHASES - 0.5
    moves = np.stack(
        [ndimage.correlate1d(np.eye(side), interpolation_taps(f), 0, mode="constant") for f in fractions]
    )
    moved = moves[:, None, None] @ patches @ moves.swapaxes(1, 2)[None, :, None]
    return moved.astype(np.float32)
