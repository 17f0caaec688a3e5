"""How a file or folder is understood, as plain JSON. Each kind loads only its own libraries."""

import glob
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.glutamate.slap2.trials import is_slap2
from gluflow.errors import GluflowError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import Recording, describe_movie, search_movies
from gluflow.io.movies.formats import reader_of, why_unread
from gluflow.io.tables.grids import SUFFIXES, read_sheets

Facts = dict[str, Any]

_SUMMARY = "source_extraction/experiment_summary.h5"


def describe(path: Path, acquisition: AcquisitionSettings | None = None) -> Facts:
    """Describe a movie, a folder of them, an ROI file, a table or a result."""
    ending = path.suffix.lower()
    if not path.exists() and not glob.has_magic(str(path)):
        raise GluflowError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        return _describe_folder(path, acquisition)
    if ending in (".dat", ".meta") and not why_unread(path):
        from gluflow.io.slap2.epochs import describe as describe_slap2

        return describe_slap2(path)
    if ending in (".roi", ".zip", ".json", ".png", ".npy"):
        return _describe_rois(path)
    if ending in SUFFIXES:
        return _describe_table(path)
    if reader_of(path) == "hdf5" and (facts := _describe_giant(path)):
        return facts
    facts = asdict(describe_movie(path, acquisition))
    is_image = reader_of(path) == "tiff" and facts["frames"] == facts["planes"] == 1
    return facts | _describe_labels(path) if is_image else facts


def _describe_folder(folder: Path, acquisition: AcquisitionSettings | None) -> Facts:
    if (folder / _SUMMARY).exists() or (folder / Path(_SUMMARY).name).exists():
        return _describe_results(folder)
    if folder.is_dir() and is_slap2(folder):
        from gluflow.io.slap2.epochs import describe_folder

        return describe_folder(folder)
    found = search_movies(folder)
    if len(found.recordings) == 1:
        facts = asdict(describe_movie(found.recordings[0].files, acquisition))
    else:
        facts = _describe_movies(found.recordings, acquisition)
    return facts | {
        "warnings": [*facts["warnings"], *found.warnings],
        "notes": [*facts["notes"], *found.notes],
    }


def _describe_movies(recordings: list[Recording], acquisition: AcquisitionSettings | None) -> Facts:
    rows, warnings, notes = [], [], []
    for recording in recordings:
        try:
            info = describe_movie(recording.files, acquisition)
        except GluflowError as error:
            rows.append({"name": recording.name, "format": "unreadable"})
            warnings.append(str(error))
            continue
        facts = {
            key: value for key, value in asdict(info).items() if not key.startswith(("stored", "plane_"))
        }
        rows.append({"name": recording.name} | facts)
        warnings += [f"{recording.name}: {warning}" for warning in info.warnings]
        notes += [f"{recording.name}: {note}" for note in info.notes]
    return {"format": "folder of movies", "recordings": rows, "warnings": warnings, "notes": notes}


def _describe_rois(path: Path) -> Facts:
    from gluflow.io.annotations import read_annotations
    from gluflow.rois.masks import count_pixels

    sheets = read_annotations(path)
    rois = [
        {"label": each.label, "kind": each.kind, "pixels": count_pixels(each), "role": each.role}
        | ({"path": sheet.path, "trial": sheet.trial} if len(sheets) > 1 else {})
        for sheet in sheets
        for each in sheet.drawings
    ]
    warnings = [f"{roi['label']!r} ({roi['kind']}) has no area." for roi in rois if not roi["pixels"]]
    return {"format": "ROIs", "rois": rois, "warnings": warnings}


def _describe_labels(path: Path) -> Facts:
    """A single image may be a frame or a label image."""
    try:
        return {"rois": _describe_rois(path)["rois"]}
    except GluflowError:
        return {}


def _describe_table(path: Path) -> Facts:
    return {
        "format": "table",
        "sheets": [
            {
                "name": grid.sheet,
                "rows": len(grid.rows),
                "columns": len(grid.rows[0]),
                "text_cells": int(grid.is_text.sum()),
                "delimiter": repr(grid.delimiter) if grid.delimiter else "",
                "decimal_mark": grid.decimal_mark,
            }
            for grid in read_sheets(path)
        ],
    }


def _describe_giant(path: Path) -> Facts:
    """Tell GIAnT's five files by their content; nothing for any other HDF5 file."""
    from gluflow.io.giant.hdf5 import get_vector, path_groups
    from gluflow.io.movies.hdf5 import open_hdf5

    with open_hdf5(path) as file:
        groups = path_groups(file).values()
        if "coords_zero_indexed" in file or any("n_rois" in group for group in groups):
            return _describe_rois(path)
        if "datadr" in file and "filename" in file:
            failed = get_vector(file, "motion_correction/registration_failed")
            files = get_vector(file, "filename").tolist()
            return {"format": "trial table", "files": files, "registration_failed": int(failed.sum())}
        if "motionDSr" in file or "registrationFailed" in file:
            return _describe_alignment(path, slap2="slap2" in file)
        is_summary = bool(groups) or ("params" in file and "row_major" in file)
    return _describe_results(path) if is_summary else {}


def _describe_alignment(path: Path, *, slap2: bool) -> Facts:
    from gluflow.io.giant.alignment import read_alignment

    motion = read_alignment(path, swapped=not slap2)
    moves = np.abs(motion.binned_shifts_px)
    return {
        "format": "alignment data",
        "frames": len(motion.shifts_px) or len(moves),
        **dict(zip(("channels", "height", "width"), motion.mean_image.shape, strict=True)),
        "largest_shift_px": float(np.nanmax(moves)) if np.isfinite(moves).any() else None,
        "warnings": [] if moves.size else ["The registration failed."],
    }


def _describe_results(location: Path) -> Facts:
    from gluflow import open_results

    with open_results(location) as results:
        paths = results.paths.values()
        return {
            "format": "results",
            "microscope": "SLAP2" if results.is_slap2 else "raster",
            "paths": [
                {
                    "path": path.number,
                    "trials": len(path.trials),
                    "frames": path.n_frames,
                    "sources": path.n_sources,
                    "frame_rate_hz": path.frame_rate_hz,
                }
                for path in paths
            ],
            "warnings": [f"{t.name} failed: {t.failure}" for path in paths for t in path.trials if t.failure],
        }
