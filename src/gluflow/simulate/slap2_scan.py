"""How a SLAP2 microscope samples simulated tissue: thin ROIs along the dendrites, line by line."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gluflow.simulate.slap2_files import Scan
from gluflow.simulate.tissue import Scene, Tissue, render

TILE_PX = 16
LINE_PERIOD_S = 9.63e-5
ONLINE_EVERY_LINES = 97
ONLINE_LAG_LINES = 100
DEPTH_UM_PER_PX = 0.5


@dataclass(frozen=True)
class Rig:
    """How the microscope is run. A scene's frames are its cycles, and its trials its recordings."""

    paths: tuple[int, ...] = (1, 2)
    roi_radius_px: float = 6.0  # round every shaft and spine
    corner_px: tuple[int, int] = (300, 400)  # of the scene on the DMD
    chunk_cycles: int | None = None  # record continuously, in chunks of this length
    stuck_trial: int | None = None  # the first path's file fails to advance after this trial
    online: bool = False  # follow the tissue, in whole pixels
    integration_share: float = 0.0  # of the width, on the right, read in 2 x 2 superpixels
    red_delay_s: float | None = None  # a light comes on in the last channel
    reference: bool = False
    header_bytes: int = 40
    newer_meta: bool = False
    name: str = "sim_20250301_120000"


@dataclass(frozen=True)
class Tile:
    """A square of the scene whose ROI pixels are sampled on one line."""

    line: int
    corner_px: np.ndarray
    pixels: np.ndarray  # within the square, in the order stored; a row for each superpixel, padded with -1
    ids: np.ndarray


def draw_rois(scene: Scene, tissue: Tissue, rig: Rig) -> np.ndarray:
    """Return the pixels of the scene that are sampled."""
    points = np.round(tissue.centres_px[:, 1:]).astype(int)
    points = points[np.all((points >= 0) & (points < (scene.height, scene.width)), axis=1)]
    empty = np.ones((scene.height, scene.width), bool)
    empty[tuple(points.T)] = False
    return ndimage.distance_transform_edt(empty) <= rig.roi_radius_px


def plan_scan(
    scene: Scene, mask: np.ndarray, rig: Rig, path: int, rng: np.random.Generator
) -> tuple[Scan, list[Tile]]:
    """Deal the ROIs' tiles out among the lines of a cycle. Every fifth line stays empty."""
    n_lines = round(1 / (scene.rate_hz * LINE_PERIOD_S))
    busy = [line for line in range(n_lines) if line % 5 != 4]
    mask = np.pad(mask, (0, TILE_PX))
    corners = TILE_PX * np.unique(np.argwhere(mask) // TILE_PX, axis=0)
    tiles, members = [], [np.zeros((2, 0))]
    for index, corner in enumerate(corners):
        inside = mask[corner[0] : corner[0] + TILE_PX, corner[1] : corner[1] + TILE_PX]
        integrated = corner[1] >= (1 - rig.integration_share) * scene.width
        pixels = rng.permutation(_group_pixels(inside, 2 if integrated else 1))
        y, x = np.divmod(pixels, TILE_PX) + (corner + rig.corner_px)[:, None, None]
        on_dmd = np.where(pixels >= 0, y * 1280 + x, -1)
        ids = on_dmd.max(axis=1) + integrated * 800 * 1280
        members.append(np.array([on_dmd[pixels >= 0], np.repeat(ids, np.sum(pixels >= 0, axis=1))]))
        tiles.append(Tile(busy[index * len(busy) // len(corners)], corner, pixels, ids))
    lines = [
        np.concatenate([np.zeros(0, int), *(t.ids for t in tiles if t.line == k)]) for k in range(n_lines)
    ]
    scan = Scan(lines, path, scene.channels, line_period_s=LINE_PERIOD_S, members=np.hstack(members))
    return replace(scan, header_bytes=rig.header_bytes, newer_meta=rig.newer_meta), tiles


def follow_online(moves_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each line's (y, x) offset as it acts, and as it is logged: a new y acts a few lines early."""
    updates = np.arange(len(moves_px)) // ONLINE_EVERY_LINES * ONLINE_EVERY_LINES
    logged = np.round(moves_px[np.maximum(updates - ONLINE_LAG_LINES, 0), 1:])
    acting = logged.copy()
    for line in np.flatnonzero(np.diff(logged[:, 0])) + 1:
        acting[line - (2 if logged[line, 1] == logged[line - 1, 1] else 6) : line, 0] = logged[line, 0]
    return acting, logged


def expect_photons(tissue: Tissue, tiles: list[Tile], dff: np.ndarray, moves_px: np.ndarray) -> np.ndarray:
    """Return (cycles, samples), for dF/F (cycles, synapses) and displacements (cycles, lines, 3)."""
    reach = TILE_PX / 2 + np.abs(moves_px[..., 1:]).max() + 4 * tissue.widths_px.max()
    n_synapses, samples = dff.shape[1], []
    for tile in tiles:
        centres = tissue.centres_px - np.r_[0, tile.corner_px]
        near = np.all(np.abs(centres[:, 1:] - TILE_PX / 2) < reach, axis=1)
        active = near[:n_synapses]
        part = Tissue(
            centres[near], tissue.widths_px[near], tissue.resting[near], tissue.responses[active], np.zeros(0)
        )
        moves = np.ascontiguousarray(moves_px[:, tile.line])
        images = render(part, dff[:, active], moves, (TILE_PX, TILE_PX)).reshape(len(dff), -1)
        # In the real recording a superpixel is no brighter for having more pixels.
        samples.append(images[:, tile.pixels].mean(axis=2, where=tile.pixels >= 0))
    return np.concatenate(samples, axis=1)


def image_stack(scene: Scene, tissue: Tissue, rig: Rig) -> tuple[np.ndarray, np.ndarray]:
    """Return a reference stack of the resting tissue on the whole DMD, and its depths from the middle."""
    depths_px = np.arange(-4.0, 5.0)
    moves_px = np.column_stack([-depths_px, np.tile(rig.corner_px, (len(depths_px), 1))])
    photons = render(tissue, np.zeros((len(depths_px), len(tissue.responses))), moves_px, (800, 1280))[
        :, None
    ]
    return np.repeat(scene.gain * photons, scene.channels, axis=1), DEPTH_UM_PER_PX * depths_px


def _group_pixels(inside: np.ndarray, side: int) -> np.ndarray:
    pixels = np.where(inside, np.arange(TILE_PX**2).reshape(TILE_PX, TILE_PX), -1)
    groups = pixels.reshape(-1, side, TILE_PX // side, side).swapaxes(1, 2).reshape(-1, side**2)
    return groups[groups.max(axis=1) >= 0]
