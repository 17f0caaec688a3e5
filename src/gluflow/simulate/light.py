"""Light that is no synapse's: the glow from out of focus, its activity, and changes in overall brightness."""

from dataclasses import dataclass

import numpy as np

from gluflow.simulate.tissue import MARGIN_PX, Scene, relax

GLOW_WIDTH_PX = 12.0  # SD of the glow's bright and dim patches
GLOW_LOG_SD = 0.3  # of its brightness from place to place
BURST_HZ = 2.0  # in each patch of neuropil
BURST_RISE_S = 0.01
BURST_DECAY_S = 0.15
SHARED_VARIANCE = 0.2  # the share of the neuropil's variance that the whole field has in common
SETTLING_S = 1.0  # bursts begin this long before a trial, so that its first frames are like the others


@dataclass(frozen=True)
class Glow:
    """Light from out of focus in one trial, as weights of Gaussian patches on square grids."""

    pattern: np.ndarray  # (grid y, grid x) log brightness
    local_dff: np.ndarray  # (frames, grid y, grid x)
    shared_dff: np.ndarray  # (frames,)


def draw_pattern(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Return the `Glow.pattern` of a preparation, which all its trials share."""
    return rng.normal(0, GLOW_LOG_SD, _grid_shape(scene, GLOW_WIDTH_PX))


def draw_glow(scene: Scene, pattern: np.ndarray, rng: np.random.Generator) -> Glow:
    """Return one trial's glow, in which each patch of neuropil bursts independently of the others."""
    grid = _grid_shape(scene, scene.neuropil_width_px)
    n_settling = round(SETTLING_S * scene.rate_hz)
    n_bursts = rng.poisson(BURST_HZ / scene.rate_hz, (n_settling + scene.frames, grid[0] * grid[1] + 1))
    rising = relax(rng.gamma(n_bursts), BURST_RISE_S, scene.rate_hz)
    courses = relax(rising, BURST_DECAY_S, scene.rate_hz)[n_settling:]
    dff = scene.neuropil_dff * (courses - courses.mean()) / courses.std()
    local_dff = np.sqrt(1 - SHARED_VARIANCE) * dff[:, 1:].reshape(-1, *grid)
    return Glow(pattern, local_dff, np.sqrt(SHARED_VARIANCE) * dff[:, 0])


def render_glow(scene: Scene, glow: Glow, frames: slice, moves_px: np.ndarray) -> np.ndarray:
    """Return the glow's expected photons.

    Parameters
    ----------
    frames
        The frames of the trial to render.
    moves_px : (n_frames, 3) ndarray
        The tissue's (z, y, x) displacement in those frames. Light from out of focus does not change with z.

    Returns
    -------
    photons : (n_frames, y, x) ndarray
    """
    log_brightness = _blend(scene, glow.pattern, GLOW_WIDTH_PX, moves_px)
    dff = _blend(scene, glow.local_dff[frames], scene.neuropil_width_px, moves_px)
    dff += glow.shared_dff[frames, None, None]
    return scene.glow * scene.photons * np.exp(log_brightness) * np.maximum(1 + dff, 0)


def remaining_light(scene: Scene, trial: int) -> np.ndarray:
    """Return the share of the light that bleaching and fading leave in each frame of a trial (from 0)."""
    frames = np.arange(scene.frames)
    bleaching = np.exp(-(trial * scene.frames + frames) / scene.rate_hz / scene.bleach_s)
    fading = 1 + scene.fading * np.expm1(-frames / scene.rate_hz / scene.fading_s)
    return bleaching * fading


def draw_laser_power(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Return the factor by which the laser's flicker scales each frame of a trial."""
    return np.maximum(rng.normal(1, scene.flicker, scene.frames), 0)


def _knots_px(size_px: int, width_px: float) -> np.ndarray:
    """Patches lie one SD apart, and reach beyond all that motion can bring into view."""
    beyond_px = MARGIN_PX + 2 * width_px
    return np.arange(-beyond_px, size_px + beyond_px, width_px)


def _grid_shape(scene: Scene, width_px: float) -> tuple[int, int]:
    return len(_knots_px(scene.height, width_px)), len(_knots_px(scene.width, width_px))


def _profiles(size_px: int, width_px: float, moves_px: np.ndarray) -> np.ndarray:
    """Each patch's (frames, pixels, knots) profile along one axis. Their squares sum to one in a pixel."""
    at_rest_px = np.arange(size_px) - moves_px[:, None]
    distances = ((at_rest_px[..., None] - _knots_px(size_px, width_px)) / width_px).astype(np.float32)
    return np.exp(-0.5 * np.minimum(distances**2, 50)) / np.float32(np.pi**0.25)  # no slow subnormals


def _blend(scene: Scene, weights: np.ndarray, width_px: float, moves_px: np.ndarray) -> np.ndarray:
    """Smooth (frames, y, x) images whose pixels have the variance of the independent weights."""
    down = _profiles(scene.height, width_px, moves_px[:, 1])
    along = _profiles(scene.width, width_px, moves_px[:, 2])
    return down @ weights.astype(np.float32) @ along.transpose(0, 2, 1)
