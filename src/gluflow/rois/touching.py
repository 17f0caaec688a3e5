"""Part regions that hold several cells: at a neck, or where two parts have different time courses.

The constants are empirical, and checked by tests/cells/test_imperfect.py.
"""

import numpy as np
from scipy import ndimage

from gluflow.movie import Movie
from gluflow.rois import segment
from gluflow.rois.roi import Pixels

NECK_RATIO = 1.5  # a region is parted where it is this many times wider on both sides
N_TILES = 160  # into which a region is cut, to compare their time courses
MIN_TILES = 4  # in a cell
MIN_PART_SHARE = 0.15  # of a region's tiles
MIN_ACTIVITY_DFF = 0.03  # the SD of the more active tiles
MIN_SEPARATION = 0.8  # the share of variance between two groups; an even gradient, as of a wave, gives 0.75
CORRELATIONS = (-0.3, 0.985)  # of two cells; the two sides of one that moves fall below these
MAX_MIXED_SHARE = 0.2  # of the other cell's time course, in a tile that is kept
MAX_BORDER_SHARE = 0.17  # of the tiles, that may be mixed; a wave that crosses one cell mixes more
MAX_SILENT_SHARE = 0.2  # of the neighbour's dF/F


def split_at_necks(mask: np.ndarray, min_px: int = 0) -> np.ndarray:
    """Label the regions, parted where they narrow, unless that leaves a piece under `min_px`."""
    from skimage.morphology import local_maxima, reconstruction
    from skimage.segmentation import watershed

    labels = segment.label_regions(mask)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        inside = np.pad(labels[box] == number, 1)
        # In logarithms a ratio of widths is a depth, and reconstruction levels the shallower dips.
        width = np.log(ndimage.distance_transform_edt(inside) + 1)
        levelled = reconstruction(width - np.log(NECK_RATIO), width)
        cores = segment.label_regions(local_maxima(levelled))
        if cores.max() > 1:
            pieces = watershed(-width, cores, mask=inside, connectivity=2)[1:-1, 1:-1]
            if np.bincount(pieces.ravel())[1:].min() >= min_px:
                labels[box][pieces > 1] = pieces[pieces > 1] + labels.max() - 1
    return labels


def split_by_activity(movie: Movie, labels: np.ndarray, light: np.ndarray, min_px: int) -> np.ndarray:
    """Part each region whose parts are active at different times or speeds, or of which one is silent.

    Parameters
    ----------
    movie : Movie
        Of one channel, and without motion.
    labels : (y, x) int ndarray
        The regions, numbered from 1.
    light : (y, x) ndarray
        The mean image above its background.
    min_px : int
        The smallest cell.

    Returns
    -------
    labels : (y, x) int ndarray
        New parts are numbered after the old regions. Pixels that mix two cells belong to neither.

    Notes
    -----
    Cells with one time course stay together, as do cells that overlap over most of their area.
    """
    labels = labels.copy()
    regions = [each for each in segment.region_pixels(labels) if each.count >= 2 * min_px]
    if not regions or movie.shape[0] < 10:
        return labels
    tiles = [_tiles(each.patch) for each in regions]
    covariances = _tile_covariances(movie, regions, tiles, light)
    for region, own, covariance in zip(regions, tiles, covariances, strict=True):
        brightness = ndimage.mean(light[region.indices], own[region.patch], np.arange(len(covariance)) + 1)
        parts = _cells(own, covariance, brightness, min_px)
        numbers = [labels[region.indices][0], *range(labels.max() + 1, labels.max() + len(parts))]
        labels[region.indices] = np.select(parts, numbers)[region.patch]
    return labels


def _tiles(patch: np.ndarray) -> np.ndarray:
    """Number the squares of a region from 1."""
    side = max(2, round(np.sqrt(patch.sum() / N_TILES)))
    y, x = np.nonzero(patch)
    tiles = np.zeros(patch.shape, int)
    tiles[y, x] = np.unique(y // side * patch.shape[1] + x // side, return_inverse=True)[1] + 1
    return tiles


def _tile_covariances(
    movie: Movie, regions: list[Pixels], tiles: list[np.ndarray], light: np.ndarray
) -> list[np.ndarray]:
    """Between each region's tiles one frame apart, which leaves out the noise. It takes one pass."""
    ends = np.cumsum([0, *(own.max() for own in tiles)])
    owners = np.concatenate([own[own > 0] - 1 + first for own, first in zip(tiles, ends, strict=False)])
    places = np.concatenate([np.ravel_multi_index(each.indices, light.shape) for each in regions])
    places, sizes = places[np.argsort(owners, kind="stable")], np.bincount(owners)
    products = [np.zeros((count, count)) for count in np.diff(ends)]
    sums, n_pairs = np.zeros((2, ends[-1])), 0
    previous = np.zeros((0, ends[-1]))
    for _, frames in movie.chunks():
        pixels = frames.reshape(len(frames), -1)[:, places]
        means = np.add.reduceat(pixels, np.cumsum(sizes) - sizes, axis=1, dtype=float) / sizes
        means = np.vstack([previous, means[np.isfinite(means).all(axis=1)]])
        for product, own in zip(products, np.split(means, ends[1:-1], axis=1), strict=True):
            product += own[1:].T @ own[:-1]
        sums += means[1:].sum(axis=0), means[:-1].sum(axis=0)
        n_pairs += len(means[1:])
        previous = means[-1:]
    centres = np.split(sums / max(n_pairs, 1), ends[1:-1], axis=1)
    lagged = [
        product / max(n_pairs, 1) - np.outer(*own) for product, own in zip(products, centres, strict=True)
    ]
    return [(each + each.T) / 2 for each in lagged]


def _cells(tiles: np.ndarray, covariance: np.ndarray, light: np.ndarray, min_px: int) -> list[np.ndarray]:
    """The masks of a region's cells, by parting it in two for as long as that works."""
    whole = tiles > 0
    groups = _two_groups(np.unique(tiles[whole]) - 1, covariance, light)
    if not groups:
        return [whole]
    *groups, mixed = groups
    sides = sum(side * np.isin(tiles - 1, group) for side, group in enumerate(groups, 1))
    # Dim tiles, as of a nucleus, join the nearest group.
    nearest = ndimage.distance_transform_edt(sides == 0, return_distances=False, return_indices=True)
    parts = [whole & (np.asarray(sides)[tuple(nearest)] == side) for side in (1, 2)]
    for part in parts:
        largest_px = np.bincount(ndimage.label(part)[0].ravel())[1:].max()
        if largest_px < max(min_px, 0.95 * part.sum()):  # a cell is of one piece
            return [whole]
    pure = [tiles * (part & ~np.isin(tiles - 1, mixed)) for part in parts]
    return [cell for part in pure for cell in _cells(part, covariance, light, min_px)]


def _two_groups(tiles: np.ndarray, covariance: np.ndarray, light: np.ndarray) -> list[np.ndarray]:
    """The tiles of two clearly different time courses, and those of them that mix both; or nothing."""
    sd = np.sqrt(covariance.diagonal()[tiles].clip(0))
    is_lit = (light[tiles] > 0.6 * np.median(light[tiles])) | (sd > 0.6 * np.quantile(sd, 0.9))
    tiles = tiles[is_lit & (light[tiles] > 0)]
    least = max(MIN_TILES, int(MIN_PART_SHARE * len(tiles)))
    if len(tiles) < 2 * least:
        return []
    variances, vectors = np.linalg.eigh(covariance[np.ix_(tiles, tiles)])
    dff = vectors[:, -3:] * np.sqrt(variances[-3:].clip(0)) / light[tiles, None]  # on three components
    sizes = np.linalg.norm(dff, axis=1, keepdims=True)
    if (active := np.quantile(sizes, 0.9)) < MIN_ACTIVITY_DFF:
        return []
    # Active tiles differ only in their direction, and silent ones lie at the origin.
    points = dff / np.maximum(sizes, 0.4 * active)
    points -= points.mean(axis=0)
    scores = points @ np.linalg.svd(points, full_matrices=False)[2][0]
    order = np.argsort(scores)
    counts = np.arange(1, len(tiles))
    between = np.cumsum(scores[order])[:-1] ** 2 * len(tiles) / (counts * counts[::-1])
    cut = int(between.argmax()) + 1
    if between.max() <= MIN_SEPARATION * (scores @ scores) or not least <= cut <= len(tiles) - least:
        return []
    first, second = (dff[group].mean(axis=0) for group in np.split(order, [cut]))
    weaker, stronger = np.sort(np.linalg.norm([first, second], axis=1))
    is_one_silent = weaker < MAX_SILENT_SHARE * stronger
    differ = is_one_silent or CORRELATIONS[0] < first @ second / (weaker * stronger) < CORRELATIONS[1]
    low, high = (np.median(group) for group in np.split(scores[order], [cut]))
    is_mixed = np.abs(scores - (low + high) / 2) < (0.5 - MAX_MIXED_SHARE) * (high - low)
    return (
        [*np.split(tiles[order], [cut]), tiles[is_mixed]]
        if differ and is_mixed.mean() < MAX_BORDER_SHARE
        else []
    )


def grow_apart(labels: np.ndarray, margin_px: int) -> np.ndarray:
    """Give each region a margin, but none of the pixels that lie as near to another."""
    size = 2 * margin_px + 1
    highest = ndimage.maximum_filter(labels, size)
    lowest = ndimage.minimum_filter(np.where(labels > 0, labels, labels.max() + 1), size)
    return np.where(highest == lowest, highest, 0)
