"""ROIs by their labels."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gluflow.values.roi import Roi


def with_distinct_labels(rois: Iterable[Roi]) -> list[Roi]:
    """Add -2, -3 and so on to a label that came before, so that each names one column."""
    named: dict[str, Roi] = {}
    for roi in rois:
        label, copy = roi.label, 1
        while label in named:
            label = f"{roi.label}-{(copy := copy + 1)}"
        named[label] = replace(roi, label=label)
    return list(named.values())


def name_some(rois: Sequence[Roi], chosen: np.ndarray) -> str:
    """The chosen ROIs for a message: all of a few, or the first of many."""
    labels = [roi.label for roi, wanted in zip(rois, chosen, strict=True) if wanted]
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if labels[8:] else "")
