"""Find and measure one movie's somata, microdomains, segments and waves."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from gluflow.assays.astrocyte import analysis, dynamics, report
from gluflow.assays.astrocyte.detection import Field, subtract
from gluflow.io.files import atomic_path
from gluflow.io.movies.write import save_movie
from gluflow.io.tables.write import rows_of, write_csv
from gluflow.movie import cut
from gluflow.pipeline.job import Job
from gluflow.report.parts import display_limits
from gluflow.rois.roi import Roi, name_some
from gluflow.rois.survey import Survey, motion_notes, offset_findings
from gluflow.steps.calcium.field import open_field, recording_findings, save_rois, steady
from gluflow.steps.calcium.plan import for_movie
from gluflow.steps.calcium.report import Outcome, store_outcome
from gluflow.steps.movie_trials import trial_id

ROW_HEIGHT_PX = 4


def measure(job: Job) -> None:
    """Write the movie's folder, and leave its share of the tables and the report."""
    store_outcome(job, _measure)


def _measure(job: Job) -> Outcome:
    trial, settings = job.trial, for_movie(job.settings.astrocyte, job.trial)
    movie, placed, missing = open_field(job, settings.channel, registered=bool(settings.registered))
    raw = open_field(job, settings.channel, registered=False)[0]
    movie, faults = steady(movie, raw, registered=settings.registered)
    size_um, rate_hz = trial.pixel_size_um or np.nan, trial.frame_rate_hz or np.nan
    field = Field(trial.name, movie, placed.rois, settings, size_um, findings=list(placed.warnings))
    found = analysis.find_rois(field)
    reference = analysis.find_reference(field, found)
    segments, signals = analysis.find_segments(field, found), dynamics.find_waves(field, found)
    rois = found + [roi for roi, _ in segments]
    traces = analysis.measure_profiles(field, rois)
    table = analysis.roi_table(field, rois, reference, traces)
    orders, folder = analysis.kymograph_rows(table), job.extras / "astrocyte" / trial.name
    _write_rois_and_movie(job, folder, field, found, rois[len(found) :])
    _write_profiles(folder, table["label"], traces, field.background, rate_hz)
    _write_kymographs(folder, table["label"], traces.shown, orders)
    empty = missing | np.isnan(field.background)
    by_frame = {wave.label: _write_wave(job, folder, field, wave, empty) for wave in signals}
    tables = {
        "rois.csv": {name: values[: len(found)] for name, values in table.items()},
        "segments.csv": {"parent": [parent.label for _, parent in segments]}
        | {name: values[len(found) :] for name, values in table.items() if "half_height" not in name},
        "expanding.csv": dynamics.growth_table(field, signals, by_frame, rate_hz),
        "thresholds.csv": _threshold_table(field),
    }
    summary = report.summary(field, found, reference)
    findings = [*_findings(field, summary["ROIs"], reference, missing), *field.findings]
    findings += [*recording_findings(faults, found, "astrocyte"), *_offset_findings(faults, field, traces)]
    sections = report.sections(field, rois, traces, orders, by_frame, tables)
    return Outcome(summary, findings, tables, sections, notes=[*motion_notes(faults), *field.notes])


def _offset_findings(faults: Survey, field: Field, traces: analysis.Profiles) -> Iterator[str]:
    light = traces.f0[traces.f0 > 0]
    if light.size:
        zero = float(np.nanmedian(field.background))
        yield from offset_findings(faults, zero, float(np.median(light)), "astrocyte.background")


def _write_rois_and_movie(job: Job, folder: Path, field: Field, rois: list[Roi], segments: list[Roi]) -> None:
    save_rois(folder / "RoiSet.zip", rois, job)
    if segments:
        save_rois(folder / "segments.zip", segments, job)
    if field.settings.save_subtracted:
        save_movie(folder / "background_subtracted.tif", subtract(field.raw, field.background))


def _findings(field: Field, n_rois: int, reference: Roi | None, missing: np.ndarray) -> Iterator[str]:
    if not n_rois:
        yield "No ROI was found. Check the pixel size, area ranges and thresholds, or draw ROIs."
    elif not reference:
        yield "There is no soma to measure distances from. Draw a reference, or set astrocyte.reference."
    if raised := name_some([name for name, each in field.thresholds.items() if each.source == "above noise"]):
        yield f"ImageJ's Default threshold lies within the noise, so a higher one was used for: {raised}."
    if not field.raw.frame_rate_hz:
        yield (
            "The frame rate is unknown, so times and rates per second are empty. "
            "Set acquisition.frame_rate_hz."
        )
    if missing.any():
        yield f"Registration left out {missing.sum()} frames, which are empty in every table."


def _threshold_table(field: Field) -> dict[str, list]:
    records = field.thresholds.values()
    upper = field.settings.upper_threshold
    return {
        "purpose": list(field.thresholds),
        "auto_lower": [each.default for each in records],
        "used_lower": [each.used for each in records],
        "used_upper": [upper if name in ("soma", "microdomain") else None for name in field.thresholds],
        "source": [each.source for each in records],
        "applies_to": ["background subtracted" if field.subtracted else "raw"] * len(records),
    }


def _write_profiles(
    folder: Path, labels: list[str], traces: analysis.Profiles, background: np.ndarray, rate_hz: float
) -> None:
    for name, header, values in (
        ("raw", labels, traces.raw),
        ("intensity", labels, traces.intensity),
        ("dff", labels, traces.dff),
        ("background", ["background"], background[:, None]),
    ):
        rows = ([n + 1, n / rate_hz, *row.tolist()] for n, row in enumerate(values))
        write_csv(folder / f"profiles_{name}.csv", chain([["frame", "time_s", *header]], rows))


def _write_kymographs(
    folder: Path, labels: Sequence[str], values: np.ndarray, orders: dict[str, list[int]]
) -> None:
    """The TIFF holds the values, one row an ROI; the PNG is to look at."""
    for name, order in orders.items():
        image = values.T[order].astype(np.float32)
        with atomic_path(folder / f"kymograph_{name}.tif") as partial:
            tifffile.imwrite(partial, image, photometric="minisblack")
        grey = np.nan_to_num(np.interp(image, display_limits(image), (0, 255))).astype(np.uint8)
        with atomic_path(folder / f"kymograph_{name}.png") as partial:
            Image.fromarray(grey.repeat(ROW_HEIGHT_PX, axis=0)).save(partial)
    rows = [(name, row, labels[n]) for name, order in orders.items() for row, n in enumerate(order, 1)]
    write_csv(folder / "kymograph_rows.csv", [("kymograph", "row", "label"), *rows])


def _write_wave(
    job: Job, folder: Path, field: Field, wave: dynamics.Wave, missing: np.ndarray
) -> dict[str, np.ndarray]:
    particles = dynamics.wave_particles(field, wave)
    by_frame, stem = dynamics.wave_frames(particles, wave, missing), f"expanding_{trial_id(wave.label)}"
    write_csv(folder / f"{stem}.csv", rows_of(by_frame))
    write_csv(folder / f"{stem}_particles.csv", rows_of(particles))
    if wave.keep_outlines:
        pairs = zip(particles["label"].tolist(), wave.outlines, strict=True)
        outlines = [Roi(label, "roi", "mask", each, each, field.shape) for label, each in pairs]
        save_rois(folder / f"{stem}.zip", outlines, job)
        if wave.frames != slice(0, field.raw.shape[0]):
            save_movie(folder / f"{stem}.tif", cut(field.stack, wave.frames))
    return by_frame
