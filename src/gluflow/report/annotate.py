"""annotate.html: draw, label and edit ROIs, and save them as a file that `annotations` accepts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.io.annotations.drawn import FORMAT, VERSION, sheet_fields
from gluflow.report.packing import Coarse, finite_range
from gluflow.report.page import Finding, Section, Verdict, write_page
from gluflow.report.parts import Part, display_limits
from gluflow.rois.masks import rasterize
from gluflow.rois.roi import Drawing, Roi, Role, Sheet

MAX_PAGE_PIXELS = 8_000_000  # about 20 MB; beyond it, images are thinned

ROLE_HELP: dict[Role, str] = {
    "roi": "Its trace is measured.",
    "soma": "Measured, and no source is sought in it.",
    "exclusion": "No source is sought in it.",
    "background": "A place without signal.",
    "search": "Sources are sought only in these.",
    "territory": "A cell's area, to detect within.",
    "reference": "Distances are measured from it.",
    "stimulus": "Where the stimulus was given.",
    "add": "Added to the segmentation.",
    "erase": "Erased from the segmentation.",
    "split": "A line that cuts an ROI in two.",
}


@dataclass(frozen=True)
class Easel:
    """One field to draw on: its named images, the ROIs it has so far, and where it lies.

    `sheet` needs no drawings; the rest of it is saved with what is drawn.
    """

    title: str
    images: Mapping[str, np.ndarray]
    rois: Sequence[Roi]
    sheet: Sheet


def write_annotate_page(
    path: Path, easels: Sequence[Easel], roles: Sequence[Role], warnings: Iterable[str] = ()
) -> None:
    """Write the page on which ROIs are drawn.

    Parameters
    ----------
    path
        The HTML file to write.
    easels
        The fields to draw on. Without any, the page says that no movie is usable.
    roles
        The roles of ROIs that the assay understands. The first is the default.
    warnings
        Sentences to show at the top.

    Examples
    --------
    >>> field = Easel("Trial 1", {"Mean": mean_image}, [], Sheet("", (), shape=mean_image.shape))
    >>> write_annotate_page(Path("annotate.html"), [field], ["roi", "background"])
    """
    n_pixels = sum(image.size for easel in easels for image in easel.images.values())
    step = max(1, math.ceil(math.sqrt(n_pixels / MAX_PAGE_PIXELS)))
    data = {
        "file": {"format": FORMAT, "version": VERSION},
        "roles": [[role, ROLE_HELP[role]] for role in roles],
        "fields": [_pack(easel, step) for easel in easels],
    }
    findings = [Finding("", warning) for warning in warnings]
    if not easels:
        verdict = Verdict("failed", "There is no usable movie to draw on.", findings)
    elif findings:
        verdict = Verdict("warning", "Some ROIs or movies need a look.", findings)
    else:
        verdict = Verdict("good", "Ready to draw on.")
    sections = [Section("Regions of interest", [Part("annotate", data)])] if easels else []
    scripts = ["annotate_shapes.js", "annotate_canvas.js", "annotate.js"]
    subtitle = "Draw and save, then run again with --set annotations=annotations.json"
    write_page(path, "Annotate", verdict, sections, subtitle=subtitle, scripts=scripts, plots=False)


def _pack(easel: Easel, step: int) -> dict[str, Any]:
    images = []
    for name, image in easel.images.items():
        shown = _thin(image, step)
        values = Coarse(shown, 16)
        images.append(
            {"name": name, "range": finite_range(shown), "limits": display_limits(shown), "lazy": values}
        )
    sheet = sheet_fields(replace(easel.sheet, drawings=tuple(map(_editable, easel.rois))))
    return {"title": easel.title, "step": step, "images": images, "sheet": sheet}


def _thin(image: np.ndarray, step: int) -> np.ndarray:
    """Average squares of `step` × `step` pixels."""
    padded = np.pad(image, [(0, -size % step) for size in image.shape], mode="edge").astype(np.float32)
    return padded.reshape(len(padded) // step, step, -1, step).mean(axis=(1, 3))


def _editable(roi: Roi) -> Drawing:
    """The shape as drawn, unless only its pixels' outline would give the same pixels when saved."""
    filled = rasterize(roi.geometry, roi.shape)
    is_exact = filled.corner_px == roi.pixels.corner_px and np.array_equal(filled.patch, roi.pixels.patch)
    return Drawing(roi.label, roi.role, roi.kind, roi.geometry if is_exact else roi.pixels)
