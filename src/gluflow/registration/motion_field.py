"""Motion beyond one shift for each frame: each line at its own moment, and tissue that deforms.

Every frame is fitted with a smooth displacement field. The fields of a whole trial are then reduced to the
few patterns that stand out from noise, each with a time course (compare Greenberg and Kerr 2009 for the scan,
and Pnevmatikakis and Giovannucci 2017 for the deformation).
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from gluflow.frames import Block, Frames
from gluflow.parallel import ordered_map, spans
from gluflow.registration.canvas import Canvas
from gluflow.registration.filters import blur, smooth_adaptively
from gluflow.registration.kernels import FILTER_X, FILTER_Y, SLOPE_X, SLOPE_Y, pull_pieces
from gluflow.registration.motion import MotionField
from gluflow.registration.sample import SAMPLE_STRETCHES, Placement, join_blocks
from gluflow.registration.template import Template, tracking_template
from gluflow.registration.warp import Pieces, choose_degrees, displace

SAMPLE_VALUES, SAMPLE_RANGE = 10_000_000, (48, 1600)
JUDGING_S, CELL_LINES = 0.02, 12  # over which frames are pooled, and the height of a half's cells
# A field is used if it moves the tissue's edges by this much, RMS, and if that is beyond doubt.
LEAST_FIELD_PX, LEAST_EVIDENCE_SD = 0.12, 5.0
# The expected size of a linear term, over the RMS of the field; and the factor for each further degree.
PRIOR_OVER_SIZE, LEAST_PRIOR_PX, PRIOR_FALL = 2.0, 0.1, 0.55
PRIOR_DEGREES = 8  # the highest degree of the fields for which that factor was chosen
PRIOR_MARGIN = 4.0  # variance of the fields that are expected, over that of those in the sample
TEMPLATE_ROUNDS, MOST_STEPS, SHARP_STEPS = 3, 14, 4
LARGEST_STEP_PX, DAMPING = 4.0, 0.03  # the second as a share of the mean hold that the tissue gives
BACKGROUND_PX = 4.0
BLUR_PX = 2.5  # of the filters for the first steps, which then reach further
ROUGH_PX, SETTLED_PX = 0.5, 0.12  # RMS steps above which the blurred filters are used, and any further step
LEAST_SETTLED = 0.5  # share of the frames; with fewer, the tissue does not deform smoothly
LEAST_SCAN_SD = 3.0  # over chance, before lines are taken to follow one another in time
LARGEST_FIELD_PX = 100.0
MOST_MODES, LEAST_MODE_PX = 24, 0.015


class Followed(NamedTuple):
    """A trial's motion with its field, and the sharper mean image that this gives."""

    shifts_px: np.ndarray
    field: MotionField
    lost: np.ndarray  # (frames,) those whose field did not settle
    placement: Placement  # of the sample
    sample: Block


def follow_field(
    frames: Frames,
    channel: int | None,
    template: Template,
    path: tuple[np.ndarray, np.ndarray, np.ndarray],
    *,
    forced: bool,
    threads: int = 1,
) -> Followed | None:
    """Fit a displacement field to every frame, if halves of the field of view agree that there is one.

    Parameters
    ----------
    frames : Frames
        A raster scan.
    channel : int or None
        The channel to register on, from 0; None for their sum.
    template : Template
        The tracking template of the rigid fit.
    path : tuple of ndarray
        That fit's (frames, 2) shifts, each frame's brightness, and which frames are usable.
    forced : bool
        Whether to fit the field whatever the halves say.
    threads : int
        How many to use.

    Returns
    -------
    Followed or None
        None if one shift for each frame describes the motion, or if no smooth field does.
    """
    shifts_px, brightness, usable = path
    pieces = Pieces(frames.layout, choose_degrees(frames.layout.mask.shape, scanned=True))
    chosen, sample = _draw_sample(frames, usable)
    sampled = _Sampled(sample.channel(channel), shifts_px[chosen], brightness[chosen])
    fitter = _Fitter.of(pieces, template, np.median(sampled.shifts_px, axis=0))
    _, size_px = fitter.calibrated(*sampled, frames.rate_hz, prior_px=1.0)
    if size_px < LEAST_FIELD_PX and not forced:
        return None

    guesses = _scan_guesses(shifts_px, pieces.degrees)
    prior_px = max(PRIOR_OVER_SIZE * size_px, LEAST_PRIOR_PX)
    learnt = _learn_from_sample(fitter, sampled, guesses.at(chosen), frames.rate_hz, prior_px)
    if learnt is None:
        return None
    fitter, scan_share, placement = learnt

    def fit(span: slice) -> tuple[np.ndarray, np.ndarray]:
        block = frames.read(span.start, span.stop).channel(channel)
        guess = scan_share * guesses.at(np.arange(span.start, span.stop))
        return fitter.fit(block, shifts_px[span], brightness[span], guess)

    parts = ordered_map(fit, spans(frames.n_frames, frames.chunk_frames), threads)
    found, settled = map(np.concatenate, zip(*parts, strict=True))
    if np.mean(settled[usable]) < LEAST_SETTLED:
        return None
    modes, courses = _reduce(found, (usable & settled).astype(float), fitter)

    # A frame's shift stays that of its tissue, at the middle of its scan; the field keeps the rest.
    mean_px = courses @ modes.reshape(len(modes), -1) @ fitter.mean_shift.T
    single_terms = np.eye(modes[0].size, dtype=np.float32).reshape(-1, 2, *modes.shape[1:])
    modes = np.concatenate([modes, *single_terms[[0, *guesses.terms]]])
    by_scan = scan_share * guesses.rates[:, : len(guesses.terms)].reshape(len(courses), -1)
    courses = np.hstack([courses, -mean_px, by_scan], dtype=np.float32)
    motion = MotionField(pieces.degrees, modes, courses, size_px, scan_share)
    return Followed(shifts_px + mean_px, motion, usable & ~settled, placement, sample)


class _Sampled(NamedTuple):
    """Some frames of the registered channel, with what the rigid fit found of them."""

    block: Block
    shifts_px: np.ndarray
    brightness: np.ndarray


def _learn_from_sample(
    fitter: "_Fitter", sampled: _Sampled, guesses: np.ndarray, rate_hz: float, prior_px: float
) -> tuple["_Fitter", float, Placement] | None:
    """Register a sample against its own ever sharper mean.

    Return a fitter for that mean, the true share of the scan's `guesses`, and where the sample lies.
    Return None if most of its frames do not settle.
    """
    pieces, template = fitter.pieces, fitter.templates[0]
    canvas = Canvas.whole(pieces.field, template.origin_px, template.image.shape)
    fitter, _ = fitter.calibrated(*sampled, rate_hz, prior_px)
    scan_share = 0.0
    for _round in range(TEMPLATE_ROUNDS):
        guess = scan_share * guesses
        found, settled = fitter.fit(*sampled, guess)
        if settled.mean() < LEAST_SETTLED:
            return None
        modes, courses = _reduce(found - found[settled].mean(axis=0), settled.astype(float), fitter)
        fields = guess + np.tensordot(courses, modes, 1)
        scan_share = fitter.share_found(guesses[settled], found[settled], scan_share)

        placement = Placement(canvas, sampled.shifts_px, settled, pieces.warp(fields))
        image, counts = placement.sharp_mean(sampled.block)
        variance = placement.variance(sampled.block, image)
        sharper = tracking_template(image, counts, variance, canvas.origin_px, template.zero)
        fitter = _Fitter.of(pieces, sharper, np.median(sampled.shifts_px, axis=0))
        fitter, _ = fitter.calibrated(*sampled, rate_hz, prior_px)
        fitter = fitter.expecting(fields - scan_share * guesses)
    return fitter, scan_share, placement


@dataclass(frozen=True)
class _Fitter:
    """Newton steps for a field, in a basis in which one frame's noise is white and of variance one."""

    pieces: Pieces
    templates: tuple[Template, Template]  # with sharp and with blurred filters
    curvatures: np.ndarray  # (2, 2 * terms, 2 * terms) of the pull, for those two
    noise: float = 1.0  # variance of the pull, over its curvature
    basis: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (2 * terms, directions)
    prior: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (directions,) precision
    # The basis without what a frame says little about, such as a corner that holds no tissue.
    informed: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, pieces: Pieces, template: Template, usual_shift_px: np.ndarray) -> "_Fitter":
        sharp = template.table.copy()
        blurred = template.table.copy()
        for plane in product(range(2), range(2), (FILTER_Y, FILTER_X)):
            # Without their broad part, the filters are blind to a changing background.
            sharp[plane] -= blur(sharp[plane], BACKGROUND_PX)
            blurred[plane] = blur(sharp[plane], BLUR_PX)
        templates = (replace(template, table=sharp), replace(template, table=blurred))
        curvatures = np.array([_curvature(pieces, each, usual_shift_px) for each in templates])
        return cls(pieces, templates, curvatures)

    def calibrated(
        self, block: Block, shifts_px: np.ndarray, brightness: np.ndarray, rate_hz: float, prior_px: float
    ) -> tuple["_Fitter", float]:
        """Measure the noise on a sample, and the RMS field that halves of it agree on; 0 if in doubt."""
        pulls = self._pulls(block, shifts_px, brightness, None, 0)
        y, x = self.pieces.runs[:, :2].T
        curvature = self.curvatures[0]
        degrees = self.pieces.degrees.sum(axis=1)
        # On a larger field, the same deformation takes higher degrees.
        steps = np.maximum(degrees - 1, 0) * min(1, PRIOR_DEGREES / degrees.max())
        prior_sd = np.repeat(prior_px * PRIOR_FALL**steps, 2)
        information, directions = linalg.eigh(prior_sd[:, None] * curvature * prior_sd)
        informed = information > 1e-5 * max(information[-1], 1e-30)
        whitening = prior_sd[:, None] * directions[:, informed] / np.sqrt(information[informed])
        # Even and odd lines see the same displacement, so their difference is noise.
        disagreement = self._project(pulls * np.where(y % 2, 1, -1).astype(np.float32)) @ whitening
        noise = max(float(np.median(disagreement.var(axis=0))), 1e-20) if informed.any() else 1.0
        basis = whitening * noise**0.5
        prior = noise / information[informed]
        fitter = replace(self, noise=noise, basis=basis, prior=prior, informed=basis / (1 + prior))

        # A release pulls on its own cell alone, whereas a field pulls on the neighbouring cells too.
        in_first = (y // CELL_LINES + np.searchsorted(np.unique(x), x)) % 2 == 0
        rigid = linalg.orth(whitening.T @ curvature[:, :2])
        starts = np.arange(0, len(pulls), max(1, round(JUDGING_S * rate_hz)))
        halves = []
        for half in (in_first, ~in_first):
            white = self._project(pulls * half) @ whitening
            white = np.add.reduceat(white - white.mean(axis=0), starts) * len(starts) / len(pulls)
            halves.append(white - white @ rigid @ rigid.T)
        agreed = 4 * np.sum(halves[0] * halves[1], axis=1)
        by_chance = 4 * np.sqrt(np.sum(halves[0].var(axis=0) * halves[1].var(axis=0)) / len(agreed))
        clear = agreed.mean() > LEAST_EVIDENCE_SD * by_chance
        return fitter, float(np.sqrt(agreed.mean() / fitter.per_px2)) if clear else 0.0

    def expecting(self, coefficients: np.ndarray) -> "_Fitter":
        """Return a fitter that prefers fields like these, which keeps it from matching the wrong dendrite."""
        white = self._white(coefficients)
        sizes = np.linalg.norm(white, axis=1)
        white /= np.maximum(sizes / np.quantile(sizes + 1e-9, 0.95), 1)[:, None]  # outliers count as usual
        expected = PRIOR_MARGIN * white.T @ white / len(white) + np.diag(np.minimum(1 / self.prior, 1))
        variances, directions = linalg.eigh(expected)
        return replace(
            self, basis=self.basis @ directions, prior=1 / variances, informed=self.informed @ directions
        )

    def share_found(self, guesses: np.ndarray, departures: np.ndarray, tried: float) -> float:
        """Return how much of the scan's guesses is true: 0 under a global shutter, and about 1 for a scan.

        `departures` were fitted from the share `tried` of the guesses.
        """
        guessed = self._white(guesses)
        rigid = linalg.orth(self.basis.T @ self.curvatures[0, :, :2])
        guessed -= guessed @ rigid @ rigid.T  # the frames' shifts hold that part already
        agreements = np.sum(guessed * (departures - departures.mean(axis=0) + tried * guessed), axis=1)
        powers = np.sum(guessed**2, axis=1) + 1e-20
        share = agreements.sum() / powers.sum()
        # Deformation agrees with the guesses by chance, for a stretch of time.
        scatter = [part.sum() for part in np.array_split(agreements - share * powers, 3 * SAMPLE_STRETCHES)]
        share_sd = np.linalg.norm(scatter) / powers.sum()
        return float(np.clip(share, -1.2, 1.2)) if abs(share) > LEAST_SCAN_SD * share_sd else 0.0

    def _white(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients.reshape(len(coefficients), -1) @ self.curvatures[0] @ self.basis / self.noise

    @property
    def mean_shift(self) -> np.ndarray:
        """The (2, 2 * terms) matrix that turns a field into the one shift which fits the tissue best."""
        return np.linalg.solve(
            self.curvatures[0, :2, :2] + 1e-6 * self.per_px2 * np.eye(2), self.curvatures[0, :2]
        )

    @property
    def per_px2(self) -> float:
        """The curvature for a shift of one pixel, in the mean over directions."""
        return max(float(np.trace(self.curvatures[0, :2, :2])) / 2, 1e-30)

    def coefficients(self, white: np.ndarray) -> np.ndarray:
        """Return (frames, terms, 2) displacements for (frames, directions) coordinates."""
        return (white @ self.basis.T).reshape(len(white), -1, 2)

    def fit(
        self, block: Block, shifts_px: np.ndarray, brightness: np.ndarray, guess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return noisy but unbiased (frames, directions) departures from a guess, and which settled."""
        start = self._white(guess)
        solvers = [self._solver(kind) for kind in range(2)]
        current = start.copy()
        found = start.copy()
        active = np.arange(len(start))
        rough = np.zeros(len(start), bool)
        steps_px = np.zeros(len(start))
        by_noise = 2 * np.sum(solvers[0] ** 2)  # a step that noise alone gives is not worth following
        for number in range(MOST_STEPS):
            was_rough = rough.copy()
            for kind, frames in enumerate([active[~rough[active]], active[rough[active]]]):
                if not len(frames):
                    continue
                part = block if len(frames) == len(start) else block.take(frames)
                pulls = self._pulls(part, shifts_px[frames], brightness[frames], current[frames], kind)
                pull = self._project(pulls) @ self.basis / self.noise
                step = (pull - self.prior * (current[frames] - start[frames])) @ solvers[kind]
                found[frames] = current[frames] + pull
                beyond_noise = np.maximum(np.sum(step**2, axis=1) - by_noise, 0)
                steps_px[frames] = np.sqrt(beyond_noise * self.noise / self.per_px2)
                current[frames] += step / np.maximum(self._largest_px(step) / LARGEST_STEP_PX, 1)[:, None]
            rough = (steps_px > ROUGH_PX) & (number < MOST_STEPS - SHARP_STEPS - 1)
            active = np.flatnonzero((steps_px > SETTLED_PX) | was_rough)
        settled = steps_px < ROUGH_PX
        return np.where(settled[:, None], found - start, 0).astype(np.float32), settled

    def _solver(self, kind: int) -> np.ndarray:
        """Return the matrix that turns a pull into a step, damped where there is little tissue to go by."""
        terms = self.pieces.terms.astype(float)
        damping = DAMPING * self.per_px2 * np.kron(terms.T @ terms / len(terms), np.eye(2))
        curvature = self.basis.T @ (self.curvatures[kind] + damping) @ self.basis / self.noise
        return np.linalg.inv(curvature + np.diag(self.prior))

    def _largest_px(self, white: np.ndarray) -> np.ndarray:
        """Return the largest displacement anywhere in each frame."""
        return np.abs(displace(self.pieces.some_terms, self.coefficients(white))).max(axis=(1, 2))

    def _pulls(
        self, block: Block, shifts_px: np.ndarray, brightness: np.ndarray, white: np.ndarray | None, kind: int
    ) -> np.ndarray:
        """Return (frames, 2, pieces) pulls towards a larger displacement, for frames of usual brightness."""
        flat = np.zeros((len(shifts_px), len(self.pieces.degrees), 2))
        warp = self.pieces.warp(flat if white is None else self.coefficients(white))
        scales = np.clip(np.nan_to_num(brightness, nan=1), 0.25, 4)
        model = self.templates[kind].model(self.pieces.field, shifts_px, scales, warp)
        return pull_pieces(*block, model) / -scales[:, None, None].astype(np.float32)

    def _project(self, pulls: np.ndarray) -> np.ndarray:
        by_axis = np.tensordot(pulls, self.pieces.terms, axes=1)
        return by_axis.swapaxes(1, 2).reshape(len(pulls), -1)


def _curvature(pieces: Pieces, template: Template, shift_px: np.ndarray) -> np.ndarray:
    """Return how the projected pull changes with each coefficient, for a frame at this shift."""
    top, left = np.rint(template.places(pieces.field, shift_px)).astype(int)
    height, width = pieces.field.mask.shape
    planes = template.table[0, 0, :, top : top + height, left : left + width][:, pieces.field.mask]
    products = planes[[FILTER_Y, FILTER_X], None] * planes[[SLOPE_Y, SLOPE_X]]
    by_piece = np.add.reduceat(products, pieces.runs[:, 3], axis=2, dtype=float)
    blocks = (pieces.terms.T * by_piece[:, :, None]) @ pieces.terms
    curvature = blocks.transpose(2, 0, 3, 1).reshape(2 * len(pieces.degrees), -1)
    return (curvature + curvature.T) / 2


class _ScanGuesses(NamedTuple):
    """The fields that a scan would give if it took a whole frame, from the path of the frames' shifts."""

    rates: np.ndarray  # (frames, 2, 2) the coefficients of the first two degrees in y
    terms: list[int]  # where those two belong
    n_terms: int

    def at(self, frames: np.ndarray) -> np.ndarray:
        guesses = np.zeros((len(frames), self.n_terms, 2))
        guesses[:, self.terms] = self.rates[frames, : len(self.terms)]
        return guesses


def _scan_guesses(shifts_px: np.ndarray, degrees: np.ndarray) -> _ScanGuesses:
    speed = ndimage.correlate1d(shifts_px, np.array([1, -8, 0, 8, -1]) / 12, axis=0, mode="nearest")
    bend = ndimage.correlate1d(shifts_px, [1, -2, 1], axis=0, mode="nearest")
    terms = np.flatnonzero((degrees[:, 1] == 0) & np.isin(degrees[:, 0], (1, 2))).tolist()
    return _ScanGuesses(np.stack([speed / 2, bend / 12], axis=1), terms, len(degrees))


def _reduce(found: np.ndarray, weights: np.ndarray, fitter: _Fitter) -> tuple[np.ndarray, np.ndarray]:
    """Return the (modes, terms, 2) patterns that stand out from noise, and their (frames, modes) courses."""
    used = found[weights > 0].astype(float)
    powers, patterns = linalg.eigh(used.T @ used / len(used))
    noise_edge = (1 + np.sqrt(used.shape[1] / len(used))) ** 2  # Marchenko and Pastur
    least = max(1.1 * noise_edge, 1 + LEAST_MODE_PX**2 * fitter.per_px2 / fitter.noise)
    count = int(np.clip(np.sum(powers > least), 1, MOST_MODES))
    patterns = patterns[:, : -count - 1 : -1]
    courses = [smooth_adaptively(course, weights, 1.0)[0] for course in (found @ patterns).T]
    modes = (fitter.informed @ patterns).T.reshape(count, -1, 2)
    modes = modes.astype(np.float32)
    smoothed = np.transpose(courses).astype(np.float32)
    # A bound on the canvas, whatever has gone wrong.
    reach_px = np.abs(smoothed) @ np.abs(fitter.pieces.some_terms @ modes).max(axis=(1, 2))
    return modes, smoothed / np.maximum(reach_px / LARGEST_FIELD_PX, 1)[:, None]


def _draw_sample(frames: Frames, usable: np.ndarray) -> tuple[np.ndarray, Block]:
    """Return usable frames from all through the trial, and their numbers."""
    wanted = int(np.clip(SAMPLE_VALUES // (frames.n_channels * frames.layout.n_pixels), *SAMPLE_RANGE))
    length = max(1, wanted // (3 * SAMPLE_STRETCHES))
    numbers = []
    blocks = []
    candidates = np.flatnonzero(usable)
    for part in np.array_split(candidates, min(len(candidates), 3 * SAMPLE_STRETCHES)):
        numbers.append(part[part < part[0] + length])
        blocks.append(frames.read(int(part[0]), int(numbers[-1][-1]) + 1).take(numbers[-1] - part[0]))
    return np.concatenate(numbers), join_blocks(blocks)
