"""Dendrites, synapses, their movement and release, the background fluorescence, and the detector.

The constants define the simulated preparation. They are choices, not measurements, and changing one, or
the order of the random draws, changes every seeded recording.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage, signal

from gluflow.compiled import compiled

FOCUS_DEPTH_PX = 2.8  # SD of the focus along z
MARGIN_PX = 24  # tissue beyond the field, which motion brings into view
SHAFT_STEP_PX = 1.2  # between the blobs that make up a shaft
HALO_WIDTHS = 4.0  # SD of a release's skirt, in widths of its synapse
CLOUD_WIDTHS = 2.0  # SD of the cloud that reaches the shaft, likewise

RELEASE_GAMMA_SHAPE = 9  # release sizes have a coefficient of variation of 1/3

# The detector.
DARK_SHARE = 0.02  # dark counts, as a share of a bright pixel's photons
PULSE_GAMMA_SHAPE = 4  # a photon's pulse height has a coefficient of variation of 1/2
READ_NOISE_PHOTONS = 0.04  # SD

# Stimuli.
TRAIN_START_S = 0.4
TRAIN_PERIOD_S = 1.5
TRAIN_HZ = 20.0
TRAIN_PULSES = 10
VESICLES = 3
MAX_RELEASE_PROBABILITY = 0.5  # of a vesicle at a pulse
BLOCK_S = 2.0  # off, then as long on
MAX_DRIVEN_HZ = 15.0
MIN_DRIVE = 0.1  # of the least responsive synapse, relative to those two maxima

# The glow from out of focus, and the neuropil's activity in it.
GLOW_WIDTH_PX = 12.0  # SD of the glow's bright and dim patches
GLOW_LOG_SD = 0.3  # of its brightness from place to place
BURST_HZ = 2.0  # in each patch of neuropil
BURST_RISE_S = 0.01
BURST_DECAY_S = 0.15
SHARED_VARIANCE = 0.2  # the share of the neuropil's variance that the whole field has in common
SETTLING_S = 1.0  # bursts begin this long before a trial, so that its first frames are like the others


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
    photons: float = 0.6  # per frame, in a bright pixel
    decay_s: float = 0.027
    rise_s: float = 0.0
    event_hz: float = 2.5  # spontaneous, of the median synapse
    event_dff: float = 0.9
    evoked_share: float = 0.0  # chance that a synapse answers each stimulus, given once a second
    motion_px: float = 3.0  # RMS in the plane
    depth_px: float = 0.5  # RMS along z
    bleach_s: float = 300.0
    gain: float = 100.0  # counts per photon
    offset: float = 0.0
    smear: float = 0.0  # share of each pulse that spills into the line's next pixel
    fault: str = ""  # of a raster scan: one of `raster.FAULTS`
    channels: int = 1  # the second shows calcium
    calcium_decay_s: float = 0.15
    shaft: float = 1.0  # scales the shaft's brightness against the spines'
    stimuli: Literal["", "trains", "blocks"] = ""  # see `stimulus_onsets_s`
    # The rest is simulated for raster scans only.
    halo: float = 0.0  # share of a release's peak that lies in a wide skirt on the tissue around it
    lobed: bool = False  # a release also lights the shaft next to it
    glow: float = 0.0  # fluorescence from out of focus, over a bright pixel's
    neuropil_dff: float = 0.0  # RMS of the glow's own activity
    neuropil_width_px: float = 8.0  # SD of a patch of that activity
    fading: float = (
        0.0  # share of the fluorescence that is lost early in each trial, and regained before the next
    )
    fading_s: float = 1.0
    flicker: float = 0.0  # RMS of the laser's relative power, from frame to frame
    scanned: bool = False  # each blob is displaced by the motion at the moment that its line is scanned
    deform_px: float = 0.0  # RMS of a smooth deformation that changes over time
    turn_deg: float = 0.0  # trials are turned from minus this to plus this, with half as many percent of zoom


@dataclass(frozen=True)
class Tissue:
    """Gaussian blobs, the synapses first. Positions are (z, y, x) in the field at rest."""

    centres_px: np.ndarray
    widths_px: np.ndarray
    resting: np.ndarray  # photons per frame at each blob's centre, in focus
    responses: np.ndarray  # photons that a dF/F of one adds at each synapse's centre
    rates_hz: np.ndarray
    drives: np.ndarray | None = None  # how strongly each synapse answers `Scene.stimuli`, up to one
    spill: np.ndarray | None = None  # (synapses, blobs) further photons that a dF/F of one adds at each blob


def grow_tissue(scene: Scene, rng: np.random.Generator) -> Tissue:
    """Grow dendrites across the field and put spines on them."""
    shaft = np.concatenate([_grow_dendrite(scene, rng) for _ in range(scene.dendrites)])
    spines = _place_spines(shaft, scene, rng)
    centres = np.concatenate([spines, shaft])
    spine_widths = rng.uniform(0.88, 1.18, len(spines))
    widths = scene.width_px * np.r_[spine_widths, np.full(len(shaft), 1.1)]
    calibre = np.exp(ndimage.gaussian_filter1d(rng.normal(0, 1.0, len(shaft)), 4))
    spine_brightness = rng.uniform(0.45, 1.0, len(spines))
    resting = np.r_[spine_brightness, 0.25 * scene.shaft * calibre]

    # Scale the resting image so that a bright pixel has `scene.photons`.
    image = np.zeros((1, scene.height, scene.width), np.float32)
    _paint(image, centres, widths, resting[None], np.zeros((1, 3)))
    scale = scene.photons / np.percentile(image, 99)

    # A release brightens all membrane within the footprint, so it scales with the fluorescence there.
    blurred = ndimage.gaussian_filter(image[0], scene.width_px)
    local = ndimage.map_coordinates(blurred, spines[:, 1:].T)
    rates_hz = scene.event_hz * rng.lognormal(0, 0.5, len(spines))
    # A spawned generator leaves the numbers of `rng` as they are without stimuli.
    drives = rng.spawn(1)[0].uniform(MIN_DRIVE, 1, len(spines)) if scene.stimuli else None
    tissue = Tissue(centres, widths, scale * resting, 1.6 * scale * local, rates_hz, drives)
    return _with_spill(tissue, scene) if scene.halo or scene.lobed else tissue


def move_tissue(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Return one trial's (frames, 3) displacements in z, y and x, in pixels.

    They are the sum of drift, sudden jerks, breathing and heartbeat, scaled to the scene's RMS.
    """
    shape = (scene.frames, 3)
    random_steps = rng.normal(0, np.sqrt(1 / scene.rate_hz), shape)
    drift = relax(random_steps, time_s=2.0, rate_hz=scene.rate_hz)

    jerks_per_s = 0.8
    jerk_sizes = rng.normal(0, 2.5, shape)
    is_jerk = rng.random((scene.frames, 1)) < jerks_per_s / scene.rate_hz
    jerks = relax(jerk_sizes * is_jerk, time_s=0.15, rate_hz=scene.rate_hz)

    time_s = np.arange(scene.frames)[:, None] / scene.rate_hz
    breathing_hz = rng.uniform(2, 3)
    heartbeat_hz = rng.uniform(8, 11)
    rhythms = np.zeros(shape)
    for size, frequency_hz in [(0.4, breathing_hz), (0.15, heartbeat_hz)]:
        amplitudes = size * rng.normal(size=3)
        phases = rng.uniform(0, 6.3, 3)
        rhythms += amplitudes * np.sin(2 * np.pi * frequency_hz * time_s + phases)

    inertia_s = 0.012
    path = ndimage.gaussian_filter1d(drift + jerks, inertia_s * scene.rate_hz, axis=0) + rhythms
    path -= path.mean(axis=0)
    rms_px = np.array([scene.depth_px, 0.6 * scene.motion_px, 0.8 * scene.motion_px])  # 0.6² + 0.8² = 1
    path *= rms_px / path.std(axis=0)
    path[:, 1:] += rng.uniform(-0.7, 0.7, 2) * scene.motion_px  # each trial lies somewhere else
    return np.clip(path, -MARGIN_PX, MARGIN_PX)


def draw_releases(scene: Scene, tissue: Tissue, rng: np.random.Generator) -> np.ndarray:
    """Return one trial's (frames, synapses) release sizes, in dF/F."""
    shape = (scene.frames, len(tissue.rates_hz))
    counts = rng.poisson(tissue.rates_hz / scene.rate_hz, shape)
    stimuli = np.arange(round(scene.rate_hz / 2), scene.frames, round(scene.rate_hz))
    counts[stimuli] += rng.random((len(stimuli), shape[1])) < scene.evoked_share
    if tissue.drives is not None:
        counts += _draw_evoked(scene, tissue.drives, rng.spawn(1)[0])
    sizes = rng.gamma(RELEASE_GAMMA_SHAPE, scene.event_dff / RELEASE_GAMMA_SHAPE, shape)
    return counts * sizes


def stimulus_onsets_s(scene: Scene) -> np.ndarray:
    """Return when each pulse or block of `scene.stimuli` begins, from the start of any trial.

    Trains are ten pulses at 20 Hz, from 0.4 s into every 1.5 s. Blocks are 2 s off, then 2 s on.
    A stimulus takes effect in the frame nearest to its onset.
    """
    end_s = (scene.frames - 0.5) / scene.rate_hz
    match scene.stimuli:
        case "":
            return np.zeros(0)
        case "blocks":
            return np.arange(BLOCK_S, end_s, 2 * BLOCK_S)
        case "trains":
            trains_s = np.arange(TRAIN_START_S, end_s, TRAIN_PERIOD_S)
            pulses_s = np.add.outer(trains_s, np.arange(TRAIN_PULSES) / TRAIN_HZ).ravel()
            return pulses_s[pulses_s < end_s]
    raise ValueError(f"There are no stimuli {scene.stimuli!r}. Choose trains or blocks.")


def respond(releases: np.ndarray, rate_hz: float, decay_s: float, rise_s: float = 0.0) -> np.ndarray:
    """Return the indicator's response along the first axis; a lone release peaks at its own size."""
    time_s = np.arange(int(10 * decay_s * rate_hz) + 2) / rate_hz
    kernel = np.exp(-time_s / decay_s)
    if rise_s > 0:
        kernel *= -np.expm1(-(time_s + 0.5 / rate_hz) / rise_s)
    return signal.lfilter(kernel / kernel.max(), 1, releases, axis=0)


def render(tissue: Tissue, dff: np.ndarray, moves_px: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the expected photons, (frames, y, x), for each frame's dF/F and displacement."""
    images = np.zeros((len(dff), *shape), np.float32)
    _paint(images, tissue.centres_px, tissue.widths_px, _peaks(tissue, dff), moves_px)
    return images


def render_at(
    tissue: Tissue, dff: np.ndarray, depths_px: np.ndarray, places_px: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Return the expected photons, (frames, y, x), for displacements in z and (frames, blobs, 2) centres."""
    images = np.zeros((len(dff), 1, *shape), np.float32)
    peaks_by_frame = _peaks(tissue, dff)
    for image, peaks, depth_px, place_px in zip(images, peaks_by_frame, depths_px, places_px, strict=True):
        centres_px = np.column_stack([tissue.centres_px[:, 0] + depth_px, place_px])
        _paint(image, centres_px, tissue.widths_px, peaks[None], np.zeros((1, 3)))
    return images[:, 0]


def summed_response(scene: Scene, tissue: Tissue) -> np.ndarray:
    """Return the counts that a dF/F of one adds over each synapse's whole footprint, at rest."""
    n = len(tissue.responses)
    focus = _focus(tissue)
    # A Gaussian blob sums to 2π·width² times its peak.
    own = scene.gain * tissue.responses * focus[:n] * 2 * np.pi * tissue.widths_px[:n] ** 2
    if tissue.spill is None:
        return own
    return own + scene.gain * tissue.spill @ (focus * 2 * np.pi * tissue.widths_px**2)


def detect(photons: np.ndarray, scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Turn expected photons into int16 counts, with dark counts, uneven pulses and read noise."""
    arrived = rng.poisson(photons + DARK_SHARE * scene.photons)
    hit = arrived > 0
    counts = np.zeros(photons.shape, np.float32)
    # The sum of several gamma-distributed pulses is itself gamma-distributed.
    counts[hit] = rng.gamma(PULSE_GAMMA_SHAPE * arrived[hit], scene.gain / PULSE_GAMMA_SHAPE)
    if scene.smear:
        counts[..., 1:] += scene.smear * (counts[..., :-1] - counts[..., 1:])
    read_noise = READ_NOISE_PHOTONS * scene.gain * rng.standard_normal(counts.shape, np.float32)
    counts += scene.offset + read_noise
    return np.rint(counts).clip(-32767, 32767).astype(np.int16)


def relax(impulses: np.ndarray, time_s: float, rate_hz: float) -> np.ndarray:
    """Let each impulse decay along the first axis, with the time constant `time_s`."""
    return signal.lfilter([1], [1, -np.exp(-1 / (time_s * rate_hz))], impulses, axis=0)


def _draw_evoked(scene: Scene, drives: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How many vesicles the stimuli release in each of (frames, synapses)."""
    counts = np.zeros((scene.frames, len(drives)), int)
    for first in np.rint(stimulus_onsets_s(scene) * scene.rate_hz).astype(int):
        if scene.stimuli == "trains":
            counts[first : first + 1] += rng.binomial(VESICLES, MAX_RELEASE_PROBABILITY * drives)
        else:
            block = counts[first : first + round(BLOCK_S * scene.rate_hz)]
            block += rng.poisson(MAX_DRIVEN_HZ * drives / scene.rate_hz, block.shape)
    return counts


def _peaks(tissue: Tissue, dff: np.ndarray) -> np.ndarray:
    """The (frames, blobs) photons at each blob's centre, in focus."""
    peaks = np.tile(tissue.resting, (len(dff), 1))
    peaks[:, : dff.shape[1]] += dff * tissue.responses
    if tissue.spill is not None:
        peaks += dff @ tissue.spill
    return peaks


def _focus(tissue: Tissue) -> np.ndarray:
    return np.exp(-0.5 * (tissue.centres_px[:, 0] / FOCUS_DEPTH_PX) ** 2)


def _with_spill(tissue: Tissue, scene: Scene) -> Tissue:
    """Let each release light other blobs too, in proportion to the indicator that they hold."""
    n = len(tissue.responses)
    distances_px = np.linalg.norm(tissue.centres_px[:n, None, 1:] - tissue.centres_px[:, 1:], axis=2)
    in_widths = distances_px / tissue.widths_px[:n, None]
    skirts = tissue.resting * np.exp(-0.5 * (in_widths / HALO_WIDTHS) ** 2)
    # Each skirt is scaled by what all its blobs show at the synapse, so that the peak keeps its height.
    focus = _focus(tissue)
    shown = (skirts * focus * np.exp(-0.5 * (distances_px / tissue.widths_px) ** 2)).sum(axis=1)
    spill = skirts * (scene.halo * tissue.responses * focus[:n] / shown)[:, None]
    if scene.lobed:
        spill[:, n:] += tissue.resting[n:] * np.exp(-0.5 * (in_widths[:, n:] / CLOUD_WIDTHS) ** 2)
    return replace(tissue, responses=(1 - scene.halo) * tissue.responses, spill=spill)


def _grow_dendrite(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """The (blobs, 3) z, y and x of a shaft that winds across the field."""
    size = np.array([scene.height, scene.width])
    steps = int(2 * (np.hypot(*size) + MARGIN_PX) / SHAFT_STEP_PX)
    # In a strip, as users choose it, dendrites run along the lines.
    max_heading_rad = 0.3 if scene.width >= 2 * scene.height else 3.0
    heading = rng.uniform(-max_heading_rad, max_heading_rad)
    angle = heading + ndimage.gaussian_filter1d(rng.normal(0, 1.2, steps), 25)
    plane = SHAFT_STEP_PX * np.column_stack([np.sin(angle), np.cos(angle)]).cumsum(axis=0)
    plane += size * rng.uniform(0.2, 0.8, 2) - plane[steps // 2]
    depth = ndimage.gaussian_filter1d(rng.normal(0, 9.0, steps), 15)
    near = np.all((plane > -MARGIN_PX) & (plane < size + MARGIN_PX), axis=1)
    return np.column_stack([depth, plane])[near]


def _place_spines(shaft: np.ndarray, scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """Scatter candidates round the shaft, and keep those that are clear of the edge and of each other."""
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
    """Add Gaussian blobs to (frames, y, x) images. Each is a row profile times a column profile."""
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


# The glow from out of focus, its activity, and changes in overall brightness.


@dataclass(frozen=True)
class Glow:
    """Fluorescence from out of focus in one trial, as weights of Gaussian patches on square grids."""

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
        The tissue's (z, y, x) displacement in those frames. The glow does not change with z.

    Returns
    -------
    photons : (n_frames, y, x) ndarray
    """
    log_brightness = _blend(scene, glow.pattern, GLOW_WIDTH_PX, moves_px)
    dff = _blend(scene, glow.local_dff[frames], scene.neuropil_width_px, moves_px)
    dff += glow.shared_dff[frames, None, None]
    return scene.glow * scene.photons * np.exp(log_brightness) * np.maximum(1 + dff, 0)


def remaining_light(scene: Scene, trial: int) -> np.ndarray:
    """Return the share of fluorescence that bleaching and fading leave in each frame of a trial (from 0)."""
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
