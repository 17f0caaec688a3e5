"""Each frame's shift below a pixel, by Fisher scoring of its shot-noise likelihood."""

from typing import NamedTuple

import numpy as np

from gluflow.frames import Block, Layout
from gluflow.registration.filters import bridge_gaps, smooth_adaptively, smooth_path
from gluflow.registration.kernels import measure_frames
from gluflow.registration.template import Template

LARGEST_STEP_PX = 3.0
SETTLED_PX = 0.4  # a step this long is still accurate to a hundredth of a pixel
MOST_STEPS = 6
LEAST_LIGHT_SHARE = 0.05  # of the template's mean, that a frame's pixels must show for it to count as sampled


class Measurement(NamedTuple):
    """What each frame says on its own."""

    shifts_px: np.ndarray  # (frames, 2) noisy but unbiased
    disagreement_px: np.ndarray  # (frames, 2) between even and odd rows; as noisy as the shifts
    information: np.ndarray  # (frames, 3) yy, yx and xx, in arbitrary units
    brightness: np.ndarray  # relative to the template
    haze: np.ndarray  # extra light in dark places: 0 if the frame matches, 1 if it shows no structure
    structure: np.ndarray  # contrast between lit and dark places, relative to the template's
    glare: np.ndarray  # the largest share of a line's dark pixels that are lit
    samples: np.ndarray

    @classmethod
    def empty(cls, n_frames: int) -> "Measurement":
        """Return room for a whole trial, in float32."""
        shapes = [(n_frames, 2), (n_frames, 2), (n_frames, 3), *[(n_frames,)] * 5]
        return cls(*(np.empty(shape, np.float32) for shape in shapes))

    def plausible(self) -> np.ndarray:
        """Return which frames look enough like the template for their shifts to count."""
        return (self.structure > 0.2) & (self.haze < 0.6) & (self.samples > 0)

    def put(self, frames: np.ndarray, new: "Measurement", chosen: np.ndarray | slice = slice(None)) -> None:
        """Overwrite some frames with the chosen ones of a new measurement of them."""
        for own, other in zip(self, new, strict=True):
            own[frames[chosen]] = other[chosen]


def measure(block: Block, field: Layout, template: Template, near_px: np.ndarray) -> Measurement:
    """Take one Newton step from the half pixel nearest to `near_px`; values are (frames, pixels)."""
    halves = np.rint(2 * template.places(field, near_px)).astype(np.int64)
    sums = measure_frames(
        block.values, block.weights, field.runs, template.table, halves, template.zero, template.mean_light
    )
    even, odd = sums[:, 0], sums[:, 1]
    both = even + odd
    samples, seen, model, dark_samples, dark_seen, dark_model = both.T[:6]
    # A frame at the edge of a gap may hold only dark lines, which say nothing of its brightness.
    shows_tissue = model > LEAST_LIGHT_SHARE * template.mean_light * samples
    model = np.maximum(model, 1e-20)
    dark_samples = np.maximum(dark_samples, 1e-20)
    brightness = shows_tissue * seen / model
    contrast = np.maximum(model / np.maximum(samples, 1e-20) - dark_model / dark_samples, 1e-20)
    structure = (seen / np.maximum(samples, 1e-20) - dark_seen / dark_samples) / contrast
    # Electrical pickup can cancel much of a sparse frame's mean, but none of its contrast.
    scale = np.maximum(np.where(brightness > 0.6 * structure, brightness, structure), 0.05)
    haze = 1 - structure / scale

    pull = (sums[..., 6:8] - brightness[:, None, None] * sums[..., 8:10]) / scale[:, None, None]
    edge_y, edge_x = both[:, 8:10].T
    # What a change of brightness could explain as well says nothing about the shift.
    curvature = both[:, 10:13] - np.column_stack([edge_y**2, edge_y * edge_x, edge_x**2]) / model[:, None]
    step = np.clip(_solve(curvature, pull[:, 0] + pull[:, 1]), -LARGEST_STEP_PX, LARGEST_STEP_PX)
    disagreement = _solve(curvature, pull[:, 0] - pull[:, 1])
    shifts_px = template.origin_px - halves / 2 - step
    return Measurement(
        shifts_px,
        disagreement,
        curvature * scale[:, None],
        brightness,
        haze,
        structure,
        np.maximum(even[:, 13], odd[:, 13]) * field.mask.all(),  # the rows of thin ROIs are not scan lines
        samples * shows_tissue,
    )


def refine(
    block: Block, field: Layout, template: Template, start_px: np.ndarray, scale_frames: float
) -> Measurement:
    """Measure consecutive frames, again wherever their smoothed path moved away from the last guess."""
    near_px = start_px
    found = measure(block, field, template, start_px)
    for _ in range(MOST_STEPS):
        good = found.plausible()
        path_px = smooth_path(
            found.shifts_px, _relative(found.information[:, ::2].sum(axis=1), good), scale_frames
        )
        moved = np.flatnonzero(np.abs(path_px - np.rint(2 * near_px) / 2).max(axis=1) > SETTLED_PX)
        if not len(moved):
            break
        near_px = near_px.copy()
        near_px[moved] = path_px[moved]
        again = measure(block.take(moved), field, template, near_px[moved])
        found.put(moved, again)
    return found


def settle(found: Measurement, good: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the best path through a trial's measurements, and its expected RMS error in pixels."""
    yy, yx, xx = found.information[good].mean(axis=0, dtype=float)
    # Along a dendrite a frame says much less than across it, so those directions are smoothed apart.
    directions = np.linalg.eigh([[yy, yx], [yx, xx]])[1].T
    path_px, variance = np.zeros(found.shifts_px.shape), 0.0
    for direction in directions:
        down, right = direction
        weights = _relative(found.information @ np.array([down**2, 2 * down * right, right**2]), good)
        noise = noise_of((found.disagreement_px @ direction)[good], weights[good])
        along, error = smooth_adaptively(found.shifts_px @ direction, weights, noise)
        path_px += np.outer(along, direction)
        variance += error
    return path_px, float(np.sqrt(variance))


def settle_online(found: Measurement, good: np.ndarray, online_px: np.ndarray) -> tuple[np.ndarray, float]:
    """As `settle`, where the microscope followed the tissue in steps: only the two together are smooth."""
    online_px = bridge_gaps(online_px, good)
    paths = []
    # The logged sign has never been confirmed, so the data choose: the smoothest sum is the most precise.
    for steps_px in (online_px, 0 * online_px, -online_px):
        path_px, precision_px = settle(found._replace(shifts_px=found.shifts_px + steps_px), good)
        paths.append((path_px - steps_px, precision_px))
    return min(paths, key=lambda path: path[1])


def noise_of(disagreement_px: np.ndarray, weights: np.ndarray) -> float:
    """Return the variance of a measurement of weight 1, from the disagreement of its two halves."""
    if len(weights) < 3:
        return 0.0
    # Differences drop any lasting disagreement, such as an offset between the scan directions.
    steps = np.diff(disagreement_px) / np.sqrt(1 / (weights[1:] + 1e-9) + 1 / (weights[:-1] + 1e-9))
    return float((np.median(np.abs(steps)) / 0.6745) ** 2)


def _relative(information: np.ndarray, good: np.ndarray) -> np.ndarray:
    # It is hugely negative in a frame that holds only a few dark lines, as at the edge of a gap.
    information = np.maximum(information, 0)
    typical = np.mean(information[good]) if good.any() else 1.0
    return np.where(good, information / max(typical, 1e-30), 0)


def _solve(curvature: np.ndarray, pull: np.ndarray) -> np.ndarray:
    yy, yx, xx = curvature.T
    ridge = 1e-3 * np.abs(yy + xx) + 1e-15
    yy, xx = np.abs(yy) + ridge, np.abs(xx) + ridge
    determinant = np.maximum(yy * xx - yx**2, ridge**2)
    return (
        np.column_stack([xx * pull[:, 0] - yx * pull[:, 1], yy * pull[:, 1] - yx * pull[:, 0]])
        / determinant[:, None]
    )
