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
            copy += 1
            label = f"{roi.label}-{copy}"
        named[label] = replace(roi, label=label)
    return list(named.values())


def name_some(names: Sequence[str]) -> str:
    """Names for a message: all of a few, or the first of many."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")


def name_chosen(rois: Sequence[Roi], chosen: np.ndarray) -> str:
    """The labels of the ROIs that `chosen` marks, for a message."""
    return name_some([roi.label for roi, wanted in zip(rois, chosen, strict=True) if wanted])
