"""One movie's files, under the Calcium Analysis App's names."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from gluflow.assays.cell_traces import report
from gluflow.assays.cell_traces.analysis import Cells, average_trace
from gluflow.io.files import atomic_path, write_mat
from gluflow.io.movies.write import save_movie
from gluflow.io.tables.write import rows_of, write_csv
from gluflow.movie import Movie
from gluflow.pipeline.job import Job
from gluflow.steps.calcium.field import save_rois

APP_NAMES = {
    "background": "background",
    "linear": "linFit",
    "exponential": "expFit",
    "adapted": "adaptedFit",
    "resting": "restingFit",
}


def write_files(
    job: Job, movie: Movie, cells: Cells, matrices: dict[str, np.ndarray], bad: np.ndarray
) -> None:
    """Write the traces, correlations, MATLAB structs and ROIs. `bad` marks the substituted frames."""

    def file(ending: str) -> Path:
        return job.extras / "cell_traces" / f"{job.trial.name}_{ending}"

    dffs = {f"{APP_NAMES[kind]}_dfF0": dff for kind, dff in cells.normalised.dff.items()}
    for name, values in ({"Traces": cells.traces} | dffs).items():
        write_csv(file(f"{name}.csv"), (row.tolist() for row in values if row.size), missing="NaN")
    write_csv(file("correlation.csv"), rows_of(_pair_table(job, cells, matrices)))
    write_mat(file("stackInfo.mat"), {"stackInfo": _stack_info(job, cells, bad)})
    write_mat(file("ROIsData.mat"), {"ROIsData": _rois_data(cells) | dffs})
    save_rois(file("RoiSet.zip"), cells.rois, job, job.trial.details["columns"][0])
    _save_images(job, cells)
    if job.settings.cell_traces.save_stack:
        save_movie(file("stack.tif"), movie)


def _pair_table(job: Job, cells: Cells, matrices: dict[str, np.ndarray]) -> dict[str, list]:
    pairs, labels = np.tril_indices(len(cells.rois), -1), np.array([roi.label for roi in cells.rois])
    lags = np.full(len(pairs[0]), job.settings.cell_traces.lag_frames)
    rate_hz = job.trial.frame_rate_hz or np.nan
    columns = {
        "source": labels[pairs[0]],
        "target": labels[pairs[1]],
        "lag_frames": lags,
        "lag_s": lags / rate_hz,
    }
    columns |= {name: matrix[pairs] for name, matrix in matrices.items()}
    columns["best_lag_s"] = columns["best_lag_frames"] / rate_hz
    return {name: values.tolist() for name, values in columns.items()}


def _stack_info(job: Job, cells: Cells, bad: np.ndarray) -> dict[str, object]:
    height, width = cells.images["mean"].shape
    return {
        "Width": float(width),
        "Height": float(height),
        "fps": job.trial.frame_rate_hz or np.nan,
        "xPixelSize": job.trial.pixel_size_um or np.nan,
        "nFrames": float(len(bad)),
        "mean": cells.images["mean"],
        "median": cells.images["median"],
        "std": cells.images["sd"],
        "cMin": cells.limits[0],
        "cMax": cells.limits[1],
        "substitutedFrames": np.flatnonzero(bad) + 1.0,
    }


def _rois_data(cells: Cells) -> dict[str, object]:
    normalised = cells.normalised
    return {
        "sizes": np.array([roi.pixels.count for roi in cells.rois], float),
        "nROIs": float(len(cells.rois)),
        "backgroundValue": float(cells.background),
        "backgroundMask": cells.images["mean"] <= cells.background,
        "ROIs": _label_image(cells),
        "traces": cells.traces,
        "bgFreeTraces": cells.traces - cells.background,
        "averageF": cells.field_trace[:, None],
        "averageF_ROIs": average_trace(cells.traces)[:, None],
        "averageFit_yFitted": normalised.average_fit[:, None] + cells.background,
        "photobleaching": normalised.rate,
        **{f"{APP_NAMES[kind]}_yFitted": fit for kind, fit in normalised.fits.items()},
    }


def _label_image(cells: Cells) -> np.ndarray:
    labels = np.zeros(cells.images["mean"].shape)
    for number, roi in enumerate(cells.rois, 1):
        labels[roi.pixels.indices] = number
    return labels


def _save_images(job: Job, cells: Cells) -> None:
    """For annotate.html, on the uncropped frame."""
    left, right = job.trial.details["columns"]
    mean, labels = cells.images["mean"], _label_image(cells)
    rim = (labels > 0) & (ndimage.minimum_filter(labels, 3) == 0)
    images = {"Mean, with the ROIs": np.where(rim, np.nanmax(mean), mean)} | {
        report.IMAGE_TITLES[name]: image for name, image in cells.images.items()
    }
    margins = (0, 0), (left, job.trial.shape[3] - right)
    padded: dict = {
        name: np.pad(image.astype(np.float32), margins, constant_values=np.nan)
        for name, image in images.items()
    }
    with atomic_path(job.outputs["images"]) as partial:
        np.savez(partial, **padded)
