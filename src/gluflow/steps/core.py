"""The declarations that assays share, and the estimates of what their jobs cost."""

from collections.abc import Sequence

from gluflow.pipeline.job import PIXEL_SIZE, Cost, Step, samples
from gluflow.pipeline.trial import Trial

READING = ("acquisition", "registration", "slap2")
SAVED_SCALES = ("slap2.align_rate_hz", PIXEL_SIZE)  # these shape only what is saved from the results
BIN_HZ = 90  # about the rate to which fast frames are pooled
SLAP2_SLOWNESS = 2.5  # its frames are formed from lines, in short runs of pixels


def streaming_cost(trials: Sequence[Trial], per_gigasample_s: float, per_gigabin_s: float = 0) -> Cost:
    """The cost of a step that reads every frame, a chunk at a time. See `binned_samples` for the bins."""
    _, n_channels, height, width = trials[0].shape
    # Templates and bins cover the whole field, however little of it is sampled.
    memory_mb = 200 + min(200, 3e-6 * samples(trials[:1])) + 1.5e-3 * (n_channels + 1) / 2 * height * width
    reading_s = 1e-9 * (per_gigasample_s * samples(trials) + per_gigabin_s * binned_samples(trials))
    slowness = SLAP2_SLOWNESS if trials[0].is_slap2 else 1
    return Cost(memory_mb, 0.3 + 4e-6 * height * width + slowness * reading_s)


def binned_samples(trials: Sequence[Trial]) -> float:
    """Count the samples that are left once fast frames are pooled.

    The background and the search work on such bins, and slow frames are those that need a motion field.
    """
    return sum(samples([trial]) * min(1, BIN_HZ / (trial.frame_rate_hz or BIN_HZ)) for trial in trials)


def image_cost(trials: Sequence[Trial]) -> Cost:
    """The cost of a step that holds a few images of every trial."""
    images_mb = sum(trial.shape[1] * trial.shape[2] * trial.shape[3] for trial in trials) * 16e-6
    return Cost(300 + images_mb, 0.3 + 0.03 * len(trials))


REGISTER = Step(
    "register",
    "steps.register:register",
    "trial",
    version=4,
    settings=READING,
    ignores=SAVED_SCALES,
    cost=lambda trials: streaming_cost(trials, 5, 15),
    threads=8,
    early=True,
)
ANNOTATE = Step(
    "annotate",
    "steps.annotate:annotate_movies",
    "experiment",
    settings=("annotations", "rois", *READING),
    cost=image_cost,
    early=True,
    needs_raw=lambda trials: True,
    applies=lambda trials, settings: any(all(trial.shape) for trial in trials),  # ready traces have no image
)
