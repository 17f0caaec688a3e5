"""Dendrites, synapses, their movement and release, and the light that a detector sees of them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from gluflow.compiled import compiled

FOCUS_DEPTH_PX = 2.8  # standard deviation of the focus along z
MARGIN_PX = 24  # tissue beyond the field, which motion brings into view
SHAFT_STEP_PX = 1.2


@dataclass(frozen=True)
class Scene:
    """A preparation and the microscope that looks at it."""

    height: int = 48
    width: int = 128
    rate_hz: float = 435.0
    trials: int = 3
    frames: int = 10_000
    dendrites: int = 3
    synapses: int = 30
    spacing_px: float = 3.0
    width_px: float = 1.33
    photons: float = 0.6  # a frame, in a bright pixel
    decay_s: float = 0.027
    rise_s: float = 0.0
    event_hz: float = 2.5  # of the median synapse; 0 keeps all silent
    event_dff: float = 0.9
    evoked_share: float = 0.0  # chance that a synapse answers each stimulus, given once a second
    motion_px: float = 3.0  # RMS in the plane
    depth_px: float = 0.5  # RMS along z
    bleach_s: float = 300.0
    gain: float = 100.0  # counts a photon
    offset: float = 0.0
    smear: float = 0.0  # share of each pulse that spills into the line's next pixel
    fault: str = ""  # of a raster scan: one of `faults.FAULTS`
    channels: int = 1  # the second shows calcium
    calcium_decay_s: float = 0.15


@dataclass(frozen=True)
class Tissue:
    """Gaussian blobs, the synapses first. Positions are (z, y, x) in the field at rest."""

    centres_px: np.ndarray
    widths_px: np.ndarray
    resting: np.ndarray  # photons a frame at each blob's centre, in focus
    responses: np.ndarray  # photons that a dF/F of one adds at each synapse's centre
    rates_hz: np.ndarray


def grow_tissue(scene: Scene, rng: np.random.Generator) -> Tissue:
    """Grow dendrites across the field and put spines on them."""
    shaft = np.concatenate([_grow_dendrite(scene, rng) for _ in range(scene.dendrites)])
    spines = _place_spines(shaft, scene, rng)
    centres = np.concatenate([spines, shaft])
    widths = scene.width_px * np.r_[rng.uniform(0.88, 1.18, len(spines)), np.full(len(shaft), 1.1)]
    calibre = np.exp(ndimage.gaussian_filter1d(rng.normal(0, 1.0, len(shaft)), 4))
    resting = np.r_[rng.uniform(0.45, 1.0, len(spines)), 0.25 * calibre]
    image = np.zeros((1, scene.height, scene.width), np.float32)
    _paint(image, centres, widths, resting[None], np.zeros((1, 3)))
    scale = scene.photons / np.percentile(image, 99)
    # A release lights all membrane within the footprint, so it scales with the light there.
    local = ndimage.map_coordinates(ndimage.gaussian_filter(image[0], scene.width_px), spines[:, 1:].T)
    rates_hz = scene.event_hz * rng.lognormal(0, 0.5, len(spines))
    return Tissue(centres, widths, scale * resting, 1.6 * scale * local, rates_hz)


def move_tissue(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Return one trial's (frames, 3) displacements: drift, breathing, heartbeat and sudden jerks."""
    time_s = np.arange(scene.frames)[:, None] / scene.rate_hz
    drift = _relax(rng.normal(0, np.sqrt(1 / scene.rate_hz), (scene.frames, 3)), 2.0, scene.rate_hz)
    kicks = rng.normal(0, 2.5, (scene.frames, 3)) * (rng.random((scene.frames, 1)) < 0.8 / scene.rate_hz)
    rhythms = sum(
        size * rng.normal(size=3) * np.sin(2 * np.pi * hz * time_s + rng.uniform(0, 6.3, 3))
        for size, hz in [(0.4, rng.uniform(2, 3)), (0.15, rng.uniform(8, 11))]
    )
    rough = drift + _relax(kicks, 0.15, scene.rate_hz)
    path = ndimage.gaussian_filter1d(rough, 0.012 * scene.rate_hz, axis=0) + rhythms
    path -= path.mean(axis=0)
    path *= np.array([scene.depth_px, 0.6 * scene.motion_px, 0.8 * scene.motion_px]) / path.std(axis=0)
    path[:, 1:] += rng.uniform(-0.7, 0.7, 2) * scene.motion_px
    return np.clip(path, -MARGIN_PX, MARGIN_PX)


def draw_releases(scene: Scene, tissue: Tissue, rng: np.random.Generator) -> np.ndarray:
    """Return one trial's (frames, synapses) release sizes, in dF/F."""
    shape = (scene.frames, len(tissue.rates_hz))
    counts = rng.poisson(tissue.rates_hz / scene.rate_hz, shape)
    stimuli = np.arange(round(scene.rate_hz / 2), scene.frames, round(scene.rate_hz))
    counts[stimuli] += rng.random((len(stimuli), shape[1])) < scene.evoked_share
    return counts * rng.gamma(9, scene.event_dff / 9, shape)


def respond(releases: np.ndarray, rate_hz: float, decay_s: float, rise_s: float = 0.0) -> np.ndarray:
    """Return the indicator's response along the first axis; a lone release peaks at its own size."""
    time_s = np.arange(int(10 * decay_s * rate_hz) + 2) / rate_hz
    kernel = np.exp(-time_s / decay_s)
    if rise_s > 0:
        kernel *= -np.expm1(-(time_s + 0.5 / rate_hz) / rise_s)
    return signal.lfilter(kernel / kernel.max(), 1, releases, axis=0)


def render(tissue: Tissue, dff: np.ndarray, moves_px: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the expected photons, (frames, y, x), for each frame's dF/F and displacement."""
    peaks = np.tile(tissue.resting, (len(dff), 1))
    peaks[:, : dff.shape[1]] += dff * tissue.responses
    images = np.zeros((len(dff), *shape), np.float32)
    _paint(images, tissue.centres_px, tissue.widths_px, peaks, moves_px)
    return images


def summed_response(scene: Scene, tissue: Tissue) -> np.ndarray:
    """Return the counts that a dF/F of one adds over each synapse's footprint, at rest."""
    n = len(tissue.responses)
    focus = np.exp(-0.5 * (tissue.centres_px[:n, 0] / FOCUS_DEPTH_PX) ** 2)
    return scene.gain * tissue.responses * focus * 2 * np.pi * tissue.widths_px[:n] ** 2


def detect(photons: np.ndarray, scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Turn expected photons into int16 counts, with dark counts, uneven pulses and read noise."""
    arrived = rng.poisson(photons + 0.02 * scene.photons)
    counts = np.zeros(photons.shape, np.float32)
    counts[arrived > 0] = rng.gamma(4 * arrived[arrived > 0], scene.gain / 4)
    if scene.smear:
        counts[..., 1:] += scene.smear * (counts[..., :-1] - counts[..., 1:])
    counts += scene.offset + 0.04 * scene.gain * rng.standard_normal(counts.shape, np.float32)
    return np.rint(counts).clip(-32767, 32767).astype(np.int16)


def _relax(impulses: np.ndarray, time_s: float, rate_hz: float) -> np.ndarray:
    return signal.lfilter([1], [1, -np.exp(-1 / (time_s * rate_hz))], impulses, axis=0)


def _grow_dendrite(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    size = np.array([scene.height, scene.width])
    steps = int(2 * (np.hypot(*size) + MARGIN_PX) / SHAFT_STEP_PX)
    # In a strip, as users choose it, dendrites run along the lines.
    spread = 0.3 if scene.width >= 2 * scene.height else 3.0
    angle = rng.uniform(-spread, spread) + ndimage.gaussian_filter1d(rng.normal(0, 1.2, steps), 25)
    plane = SHAFT_STEP_PX * np.column_stack([np.sin(angle), np.cos(angle)]).cumsum(axis=0)
    plane += size * rng.uniform(0.2, 0.8, 2) - plane[steps // 2]
    depth = ndimage.gaussian_filter1d(rng.normal(0, 9.0, steps), 15)
    near = np.all((plane > -MARGIN_PX) & (plane < size + MARGIN_PX), axis=1)
    return np.column_stack([depth, plane])[near]


def _place_spines(shaft: np.ndarray, scene: Scene, rng: np.random.Generator) -> np.ndarray:
    tries = rng.choice(shaft, 400 * scene.synapses + 1)
    tries += rng.normal(0, [0.6, 2.2, 2.2], tries.shape)
    inside = np.all((tries[:, 1:] > 6) & (tries[:, 1:] < np.array([scene.height, scene.width]) - 7), axis=1)
    spines = tries[:0]
    for spine in tries[inside]:
        if len(spines) == scene.synapses:
            break
        if np.all(np.linalg.norm(spines[:, 1:] - spine[1:], axis=1) >= scene.spacing_px):
            spines = np.vstack([spines, spine])
    if len(spines) < scene.synapses:
        raise ValueError(f"Only {len(spines)} of {scene.synapses} synapses fit. Add dendrites or space.")
    return spines


@compiled(fastmath=True)
def _paint(
    images: np.ndarray, centres: np.ndarray, widths: np.ndarray, peaks: np.ndarray, moves: np.ndarray
) -> None:
    along = np.empty(images.shape[2], np.float32)
    for t in range(len(images)):
        for k in range(len(centres)):
            z, y, x = centres[k, 0] + moves[t, 0], centres[k, 1] + moves[t, 1], centres[k, 2] + moves[t, 2]
            reach, falloff = 4 * widths[k], -0.5 / widths[k] ** 2
            left, right = max(0, int(x - reach)), min(images.shape[2], int(x + reach) + 2)
            peak = peaks[t, k] * np.exp(-0.5 * (z / FOCUS_DEPTH_PX) ** 2)
            for column in range(left, right):
                along[column] = peak * np.exp(falloff * (column - x) ** 2)
            for row in range(max(0, int(y - reach)), min(images.shape[1], int(y + reach) + 2)):
                across = np.float32(np.exp(falloff * (row - y) ** 2))
                for column in range(left, right):
                    images[t, row, column] += across * along[column]
