"""What would make a well's numbers misleading, as warnings."""

from collections.abc import Iterator

import numpy as np

from gluflow.assays.synapse_plate.bleaching import AUTOMATIC, END_FRAMES, fold
from gluflow.assays.synapse_plate.field import Field
from gluflow.settings.synapse_plate import Recipe
from gluflow.traces.baselines import noise_sd
from gluflow.values.wording import plain


def doubt_losses(dark: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    """Regions of the mask that are no synapses for a reason that users can mend."""
    if dark.any():
        yield f"{dark.sum()} regions are no brighter than the black level at rest, and are left out."
    if not kept.any() and not dark.all():
        yield "No region passed the temporal threshold. Does the movie begin at rest?"


def doubt_rest(average: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """Frames of the synapses' mean dF/F that count as rest but are not."""
    if recipe.bleaching in AUTOMATIC:
        return
    mean, noise = average[windows].mean(axis=0), noise_sd(average)
    peak, margin = np.ptp(mean), 4 * noise / np.sqrt(len(windows))
    dip = -fold(average, windows, recipe.bleaching).min()
    step = abs(mean[:END_FRAMES].mean() - mean[-END_FRAMES:].mean())
    if dip > 0.1 * peak + margin or step > 0.3 * peak + margin:
        yield "The window does not begin and end at rest, which biases every feature. Check its timing."
    first, last = average[: recipe.baseline_frames], average[-recipe.baseline_frames :]
    rises = {}
    if recipe.bleaching != "autoPWLinFit":
        rises["first"] = np.max(first - np.minimum.accumulate(first))
    if recipe.bleaching == "2expInt":
        rises["last"] = np.ptp(last)
    for end, rise in rises.items():
        if rise > 0.3 * peak + 6 * noise:
            yield (
                f"A response lies within the {end} {len(first)} frames, which count as rest. "
                "Lower `baseline_frames` (Number Average Samples)."
            )


def doubt_f0(raw: np.ndarray, windows: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """An F0 from the start of the movie that no longer holds in the windows."""
    lost = 1 - raw[windows[:, :END_FRAMES]].mean() / raw[:END_FRAMES].mean()
    if lost > 0.1 and recipe.bleaching not in ("global", "loadPBProfile", "autoPWLinFit"):
        yield (
            f"Over a tenth of the light is lost before the windows, and {recipe.bleaching} divides by the "
            "starting light, so amplitudes are that much too low. The correction `global` restores them."
        )


def doubt_sizes(labels: np.ndarray, recipe: Recipe) -> Iterator[str]:
    """A region far larger than the rest."""
    sizes_px = np.bincount(labels.ravel())[1:]
    if not recipe.cell_bodies and sizes_px.max() > 5 * np.median(sizes_px):
        yield "A region five times the usual size, perhaps a cell body, counts as a synapse. See the mask."


def doubt_range(field: Field, labels: np.ndarray) -> Iterator[str]:
    """Synapses that reach the camera's ceiling, which shows as one greatest value in many pixels."""
    greatest = np.where(field.faulty, -np.inf, field.projections.maximum)
    ceiling = greatest.max()
    clipped = labels[(greatest == ceiling) & (labels > 0)]
    if ceiling >= 255 and len(clipped) >= (2 if np.log2(ceiling + 1).is_integer() else 30):
        yield (
            f"Synapses saturate the camera (at {plain(ceiling, 6)}), "
            "so amplitudes are too low and decays too slow."
        )
