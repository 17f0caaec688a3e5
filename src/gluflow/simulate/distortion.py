"""Motion that is more than one shift per frame: the scan's delay, deformation, and turns between trials.

Blobs are moved, and keep their shape and brightness. The glow from out of focus follows the shifts alone.
"""

import numpy as np
from scipy import interpolate, ndimage

from gluflow.simulate.tissue import Scene

N_MODES = 3
MODE_SCALE_PX = 50.0  # from a mode's crest to its trough
MODE_SMOOTHING_S = 0.05  # SD of the Gaussian that smooths its time course
ZOOM_PER_DEG = 0.005
SCAN_ROUNDS = 3  # a blob's line depends on its motion, and its motion on when that line is scanned


def turn_points(scene: Scene, trial: int, points_px: np.ndarray) -> np.ndarray:
    """Return where a trial shows points of the unturned field, before any motion.

    Parameters
    ----------
    scene : Scene
        Its trials are turned in equal steps from `-turn_deg` to `turn_deg`. A lone trial is not turned.
    trial : int
        From 0.
    points_px : (n_points, 2) ndarray
        Their y and x.

    Returns
    -------
    turned_px : (n_points, 2) ndarray
        Turned about the middle of the field, from y towards x, and enlarged by 0.5% per degree.
    """
    angle_deg = scene.turn_deg * (2 * trial - (scene.trials - 1)) / max(scene.trials - 1, 1)
    cosine, sine = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    matrix = (1 + ZOOM_PER_DEG * angle_deg) * np.array([[cosine, -sine], [sine, cosine]])
    middle_px = (np.array([scene.height, scene.width]) - 1) / 2
    return middle_px + (points_px - middle_px) @ matrix.T


class Distortion:
    """Where one trial shows each blob in each frame.

    Parameters
    ----------
    scene : Scene
        With `scanned`, a frame's lines fill the time from half a frame before its moment to half after.
    trial : int
        From 0.
    centres_px : (n_blobs, 2) ndarray
        The blobs' y and x in the unturned field at rest.
    shifts_px : (n_frames, 2) ndarray
        The tissue's displacement at each frame's moment.
    seed : int
        The experiment's. Its trials share the modes of deformation, but not their time courses.
    """

    def __init__(
        self, scene: Scene, trial: int, centres_px: np.ndarray, shifts_px: np.ndarray, seed: int
    ) -> None:
        self._scene = scene
        self._resting_px = turn_points(scene, trial, centres_px)
        self._path = interpolate.CubicSpline(np.arange(scene.frames), shifts_px)
        # Generators of their own, so that scenes with and without deformation share all else.
        self._modes_px = _draw_modes(scene, centres_px, np.random.default_rng([seed, 2]))
        self._courses = _draw_courses(scene, np.random.default_rng([seed, 3, trial]))

    def mean_shifts_px(self) -> np.ndarray:
        """Return the (frames, 2) displacement in the mean over each frame's lines."""
        frames = np.arange(self._scene.frames)
        if not self._scene.scanned:
            return self._path(frames)
        travel = self._path.antiderivative()
        return travel(frames + 0.5) - travel(frames - 0.5)

    def places_px(self, span: slice) -> np.ndarray:
        """Return the (frames, blobs, 2) centres in some frames."""
        frames = np.arange(self._scene.frames)[span, None]
        deformed_px = self._resting_px + np.tensordot(self._courses[span], self._modes_px, 1)
        places_px = deformed_px + self._path(frames)
        for _ in range(SCAN_ROUNDS if self._scene.scanned else 0):
            share_scanned = np.clip((places_px[..., 0] + 0.5) / self._scene.height, 0, 1)
            places_px = deformed_px + self._path(frames + share_scanned - 0.5)
        return places_px


def _draw_modes(scene: Scene, points_px: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(modes, points, 2) plane waves. Over the field their mean is zero and their joint RMS `deform_px`."""
    headings, phases = rng.uniform(0, 2 * np.pi, (2, N_MODES, 2))
    radians_per_px = np.pi / MODE_SCALE_PX * np.stack([np.sin(headings), np.cos(headings)], axis=1)
    pixels = np.argwhere(np.ones((scene.height, scene.width), bool))
    in_field, at_points = (np.cos(each @ radians_per_px + phases[:, None]) for each in (pixels, points_px))
    rms = np.sqrt(in_field.var(axis=1).sum())
    return scene.deform_px * (at_points - in_field.mean(axis=1, keepdims=True)) / rms


def _draw_courses(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """(frames, modes) smooth noise of mean zero and variance one."""
    noise = rng.normal(size=(scene.frames, N_MODES))
    courses = ndimage.gaussian_filter1d(noise, MODE_SMOOTHING_S * scene.rate_hz, axis=0)
    return (courses - courses.mean(axis=0)) / courses.std(axis=0)
