"""Demixing: from raw frames to every source's amplitude in every frame."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.sources import Sources
from gluflow.compiled import kernel, part
from gluflow.registration.canvas import interpolation_taps
from gluflow.registration.kernels import LIGHT, SLOPE_X, SLOPE_Y, Model
from gluflow.registration.placed import PlacedTrial

PHASES = 4  # positions within a pixel, on each axis
LEAST_WEIGHT = 0.003  # of a filter's peak; its tails beyond that are not read
LEAST_VIEW = 0.1  # of a source's usual information, below which a frame says nothing about it


# The loop over every sample, which takes all that extraction needs from a frame while it is in the cache.


class Filters(NamedTuple):
    """The pixels that each source is read from, one source after the other."""

    starts: np.ndarray  # (sources + 1,)
    places: np.ndarray  # (entries,) in the flattened canvas
    # (phases, phases, 2, entries): the filter, and its product with the footprint. For superpixels, which
    # average the footprint before that product is taken, the footprint itself.
    table: np.ndarray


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
    runs = model.runs
    corners = places.corners
    width = model.table.shape[-1]
    size = model.table.shape[-2] * width
    residuals = np.zeros(size, np.float32)
    samples = np.zeros(size, np.float32)
    rows = np.zeros((2, len(tiles.cell_of)), np.float32)
    for t in range(len(values)):
        share = np.float32(used[t])
        frame_weights = weights[t % len(weights)]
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
            value, weight = values[t, first:], frame_weights[first:]
            light = planes[LIGHT, y, x:]
            slope_y = planes[SLOPE_Y, y, x:]
            slope_x = planes[SLOPE_X, y, x:]
            y = corners[t, 0] + runs[run, 0]
            x = corners[t, 1] + runs[run, 1]
            residual = residuals[y * width + x :]
            seen = samples[y * width + x :]
            y = model.corners[t, at, 0] + runs[run, 0]
            x = model.corners[t, at, 1] + runs[run, 1]
            start = tiles.row_index[y // tiles.side_px, x]
            row, row_samples = rows[0, start:], rows[1, start:]
            change = resting = np.float32(0)
            for i in range(runs[run, 2]):
                along = np.float32(np.int32(i))
                moved = (step_y + along * rise_y) * slope_y[i] + (step_x + along * rise_x) * slope_x[i]
                rest = scale * light[i] + moved
                left = weight[i] * (np.float32(value[i]) - model.zero - rest)
                residual[i], seen[i] = left, weight[i]
                row[i] = row[i] + share * left
                row_samples[i] = row_samples[i] + share * weight[i]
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
        at = min(source, places.steps.shape[1] - 1)
        first = filters.starts[source]
        end = filters.starts[source + 1]
        table = filters.table[places.phases[t, at, 0], places.phases[t, at, 1]]
        step = places.steps[t, at]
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
            first, end = np.int64(filters.starts[source]), np.int64(filters.starts[source + 1])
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


@part
def _erase(residuals: np.ndarray, samples: np.ndarray, runs: np.ndarray, corner: int, width: int) -> None:
    for run in range(len(runs)):
        place = corner + runs[run, 0] * width + runs[run, 1]
        residual, seen = residuals[place:], samples[place:]
        for i in range(runs[run, 2]):
            residual[i] = seen[i] = 0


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
    # Unsigned, which spares the compiled loop its checks for negative indices.
    starts = np.r_[0, np.cumsum(read.sum(axis=(1, 2)))].astype(np.uint64)
    return Filters(starts, places[read].astype(np.uint32), np.ascontiguousarray(table))


def _at_phases(patches: np.ndarray) -> np.ndarray:
    """Return (PHASES, PHASES, sources, side, side) patches, as pixels that far ahead see them."""
    side = patches.shape[1]
    fractions = (np.arange(PHASES) + 0.5) / PHASES - 0.5
    moves = np.stack(
        [ndimage.correlate1d(np.eye(side), interpolation_taps(f), 0, mode="constant") for f in fractions]
    )
    moved = moves[:, None, None] @ patches @ moves.swapaxes(1, 2)[None, :, None]
    return moved.astype(np.float32)
