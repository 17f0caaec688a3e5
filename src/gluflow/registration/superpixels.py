"""Superpixels, each of which reads the mean light of several pixels, as tissue moves through them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from gluflow.frames import Block, Frames, Layout
from gluflow.parallel import spans
from gluflow.registration.kernels import Model, subtract_model
from gluflow.registration.motion import BandMotion, Registration
from gluflow.registration.template import fill_unseen, resting_template

# Stopping early keeps the image near its first guess wherever the superpixels say little.
FIT_ITERATIONS = 12
LEAST_PHOTONS = 1e-8  # keeps the logarithm finite
DARKEST_SHARE = 0.02  # of the mean light, below which a superpixel's weight grows no further


def by_superpixel(block: Block, field: Layout) -> Block:
    """Return frames with one value for each superpixel, whose weight is its number of samples."""
    means = field.member_means
    n_frames, n_channels, n_pixels = block.values.shape
    values = (means @ block.values.reshape(-1, n_pixels).T).T.reshape(n_frames, n_channels, -1)
    return Block(values, (means @ block.weights.T).T * np.diff(means.indptr).astype(np.float32))


def placed_means(field: Layout, corners_px: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the (corners * superpixels, canvas pixels) weights that read an image as the superpixels do.

    `corners_px` are the whole pixels of the canvas on which the field's first pixel lies.
    """
    means, strides = field.member_means, np.array([shape[1], 1])
    columns = (corners_px @ strides)[:, None] + (np.argwhere(field.mask) @ strides)[means.indices]
    starts = np.r_[0, np.cumsum(np.tile(np.diff(means.indptr), len(corners_px)))]
    parts = (np.tile(means.data, len(corners_px)), columns.ravel(), starts)
    return sparse.csr_array(parts, shape=(len(starts) - 1, shape[0] * shape[1]))


def pair_weights(field: Layout, places_px: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return how much of a sample each pair of canvas pixels has in common, summed over frames.

    `places_px` is where each frame's first pixel lies on the canvas.
    """
    corners_px, n_frames = np.unique(np.rint(places_px).astype(np.int64), axis=0, return_counts=True)
    means = placed_means(field, corners_px, shape)
    weights = np.repeat(n_frames.astype(np.float32), field.member_means.shape[0])
    return sparse.csr_array(means.T @ (sparse.diags_array(weights) @ means))


def as_mixing(pairs: sparse.csr_array) -> sparse.csr_array:
    """Turn `pair_weights` into the matrix that takes an image to its mean look in the registered frames."""
    totals = np.maximum(pairs.sum(axis=1), 1e-20)
    return sparse.csr_array(sparse.diags_array(1 / totals) @ pairs, dtype=np.float32)


def share_in_view(field: Layout, places_px: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the share of the frames, at these places, that show each pixel of the canvas."""
    views = np.zeros(shape, np.float32)
    height, width = field.mask.shape
    corners_px, n_frames = np.unique(np.rint(places_px).astype(np.int64), axis=0, return_counts=True)
    for (top, left), count in zip(corners_px, n_frames, strict=True):
        views[top : top + height, left : left + width] += field.mask * (count / len(places_px))
    return views


def modelled(model: Model, field: Layout) -> np.ndarray:
    """Return the (frames, pixels) counts that a model expects, at full resolution."""
    return -subtract_model(np.zeros((len(model.halves), field.n_pixels), np.float32), model)


def with_resting_detail(frames: Frames, model_of: Callable[[slice, int], Model]) -> Frames:
    """Add to the frames the detail of the resting image that their superpixels average away.

    What a model of the resting image then leaves of a pixel is exactly what its superpixel measured beyond
    the mean of that model. So tissue that moves through a superpixel does not look like release.
    """

    def detail(span: slice, channel: int) -> np.ndarray:
        resting = modelled(model_of(span, channel), frames.layout)
        return resting - frames.layout.as_sampled(resting)

    return _adding(frames, detail)


def in_usual_focus(frames: Frames, shifts_px: np.ndarray, origin_px: np.ndarray, band: BandMotion) -> Frames:
    """Take out of the frames what their movement in depth added to the resting light."""
    if not band.focus.size:
        return frames
    planes = band.planes - np.median(band.planes)
    templates = [[resting_template(image, origin_px, 0) for image in images] for images in band.focus]

    def correction(span: slice, channel: int) -> np.ndarray:
        models = (
            by_channel[channel].model(frames.layout, shifts_px[span], planes[span] ** power)
            for power, by_channel in enumerate(templates, 1)
        )
        return -frames.layout.as_sampled(np.sum([modelled(model, frames.layout) for model in models], axis=0))

    return _adding(frames, correction)


def _adding(frames: Frames, light_of: Callable[[slice, int], np.ndarray]) -> Frames:
    def read(start: int, stop: int) -> Block:
        values, weights = frames.read(start, stop)
        span = slice(start, start + len(values))
        added = np.stack([light_of(span, channel) for channel in range(frames.n_channels)], axis=1)
        return Block(np.ascontiguousarray(values + added), weights)

    return replace(frames, read=read)


def fit_resting_image(
    frames: Frames, shifts_px: np.ndarray, used: np.ndarray, origin_px: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """Correct an image until the superpixels' means at every shift agree with it.

    Parameters
    ----------
    frames : Frames
        One trial with superpixels. It is read once.
    shifts_px : (frames, 2) ndarray
    used : (frames,) ndarray of bool
    origin_px : (2,) ndarray
        Of the canvas.
    guess : (channels, y, x) ndarray
        Raw counts on the canvas; NaN where unknown.

    Returns
    -------
    (channels, y, x) ndarray
        Without NaN. Detail that no superpixel ever resolved is that of the guess.
    """
    field = frames.layout
    templates = [resting_template(image, origin_px, 0) for image in guess]
    corners_px, corner_of = np.unique(
        np.rint(origin_px - shifts_px).astype(np.int64), axis=0, return_inverse=True
    )
    n_superpixels = field.member_means.shape[0]
    sums = np.zeros((frames.n_channels, len(corners_px), n_superpixels))
    counts = np.zeros((len(corners_px), n_superpixels))
    for span in spans(frames.n_frames, frames.chunk_frames):
        values, weights = frames.read(span.start, span.stop)
        resting = np.stack(
            [modelled(each.model(field, shifts_px[span]), field) for each in templates], axis=1
        )
        left, samples = by_superpixel(Block(values - resting, weights), field)
        at_corner = sparse.csr_array(
            (used[span].astype(np.float32), (corner_of.ravel()[span], np.arange(len(values)))),
            shape=(len(corners_px), len(values)),
        )
        counts += at_corner @ samples
        sums += [at_corner @ (samples * left[:, channel]) for channel in range(frames.n_channels)]

    means = placed_means(field, corners_px, guess.shape[1:])
    images = np.stack([fill_unseen(image) for image in guess])
    for image, left in zip(images, sums, strict=True):
        errors = (left / np.maximum(counts, 1e-9)).ravel()
        usual = np.sum(counts * (means @ image.ravel() + errors).reshape(counts.shape), axis=0)
        usual = np.maximum(usual / np.maximum(counts.sum(axis=0), 1e-9), 0)
        weights = counts / (usual + DARKEST_SHARE * usual.mean() + 1e-9)  # by their shot noise
        image += _least_change(means, errors, weights.ravel()).reshape(image.shape)
    return images


def _least_change(means: sparse.csr_array, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    roots = np.sqrt(weights)
    # Scaled by coverage, the first step spreads each superpixel's error evenly over its members.
    scales = 1 / np.sqrt(np.maximum(means.T @ weights, 1e-30))
    design = sparse.diags_array(roots) @ means @ sparse.diags_array(scales)
    return scales * linalg.lsqr(design, roots * errors, iter_lim=FIT_ITERATIONS)[0]


def match_resting_image(
    frames: Frames, registration: Registration, windows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Hold the photons in windows of frames against the moved resting image, as GIAnT does against its stack.

    Parameters
    ----------
    frames : Frames
        One trial with superpixels.
    registration : Registration
    windows : (windows, 2) ndarray
        The first frame of each, and the one after its last. Both rise.

    Returns
    -------
    brightness : (windows, channels) ndarray
        The photons seen over those expected. NaN without a sample.
    log_likelihood : (windows,) ndarray
        The sum of `k log m - m` over superpixels and channels, for k photons where m are expected at that
        brightness.
    """
    field, origin_px, detector = frames.layout, registration.origin_px, registration.detector
    shifts_px = registration.band.sway_px if registration.band.sway_px.size else registration.shifts_px
    focused = in_usual_focus(frames, shifts_px, origin_px, registration.band)
    templates = [resting_template(image, origin_px, 0) for image in registration.mean_image]

    def photons(counts: np.ndarray, samples: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        in_frames = (counts - detector.offset[:, None]) / detector.gain[:, None] * samples[:, None]
        running = np.cumsum(np.concatenate([0 * in_frames[:1], in_frames]), axis=0, dtype=float)
        return np.maximum(running[bounds[:, 1]] - running[bounds[:, 0]], 0)

    brightness, log_likelihood = [], []
    for part in spans(len(windows), max(1, len(windows) * frames.chunk_frames // frames.n_frames)):
        span = slice(windows[part][0, 0], windows[part][-1, 1])
        values, samples = by_superpixel(focused.read(span.start, span.stop), field)
        images = [modelled(template.model(field, shifts_px[span]), field) for template in templates]
        resting = np.stack([(field.member_means @ image.T).T for image in images], axis=1)
        seen, expected = (photons(each, samples, windows[part] - span.start) for each in (values, resting))
        totals = expected.sum(axis=2)
        brightness.append(seen.sum(axis=2) / np.where(totals > 0, totals, np.nan))
        means = brightness[-1][..., None] * expected
        log_likelihood.append(np.sum(seen * np.log(means + LEAST_PHOTONS) - means, axis=(1, 2)))
    return np.concatenate(brightness), np.concatenate(log_likelihood)


def sharpened(registration: Registration, frames: Frames) -> Registration:
    """Complete a registration that took the members of each superpixel for pixels of their own."""
    used, origin_px = registration.excluded == 0, registration.origin_px
    image = fit_resting_image(frames, registration.shifts_px, used, origin_px, registration.mean_image)
    return replace(
        registration,
        mean_image=np.where(registration.coverage > 0, image, np.float32(np.nan)),
        in_view=share_in_view(frames.layout, origin_px - registration.shifts_px[used], image.shape[1:]),
    )
