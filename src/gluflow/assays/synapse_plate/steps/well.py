"""The step that does every analysis of one well, and writes S3T's files for each."""

from pathlib import Path

import numpy as np

from gluflow.assays.synapse_plate.field import Field
from gluflow.assays.synapse_plate.formats.results import (
    read_courses,
    read_mask,
    write_low_rank,
    write_mask,
    write_table,
)
from gluflow.assays.synapse_plate.masks import doubt_vector, find_synapses
from gluflow.assays.synapse_plate.record import StoredWell
from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.assays.synapse_plate.steps import analysis_folder, selections
from gluflow.assays.synapse_plate.well import Well, measure_well
from gluflow.assays.synapse_plate.windows import stimulus_windows
from gluflow.errors import GluflowError
from gluflow.io.movies import open_movie
from gluflow.io.store import save_value
from gluflow.io.tables.write import rows_of, write_numbers
from gluflow.movie import one_channel, select_frames
from gluflow.pipeline.activity import counted
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Failure
from gluflow.report.packing import shrink
from gluflow.steps.outcomes import store_failure

_PREVIEW_SIDE = 64
_PREVIEW_RANK = 6


def analyse_well(job: Job) -> None:
    """An analysis that cannot be done leaves its reason, and the next one goes on."""
    trial = job.trial
    job.outputs["analyses"].mkdir(parents=True, exist_ok=True)
    if trial.problem:
        job.failures[trial.id] = trial.problem
        return
    field, selected = None, None
    labels: np.ndarray | Failure | None = None
    for recipe, frames in selections(trial):
        file = job.outputs["analyses"] / f"{recipe.name}.zarr.zip"
        try:
            if isinstance(frames, str):
                raise GluflowError(frames)
            if field is None or selected is None or not np.array_equal(frames, selected):
                field, selected = _open_field(job, frames), frames
            stored = _analyse(job, recipe, field, frames, labels)
            labels = stored.labels.astype(np.int32)
            save_value(file, stored)
        except GluflowError as error:
            labels = Failure(str(error))
            store_failure(job, file, str(error))


def _open_field(job: Job, frames: np.ndarray) -> Field:
    movie = counted(open_movie(job.trial.files, job.settings.acquisition))
    selected = select_frames(one_channel(movie, job.trial.details["channel"]), frames)
    return Field.of(selected, correct=job.settings.registration.max_shift_px != 0)


def _analyse(
    job: Job, recipe: Recipe, field: Field, frames: np.ndarray, previous: np.ndarray | Failure | None
) -> StoredWell:
    trial = job.trial
    labels, warnings = _mask(trial, recipe, field, frames, previous)
    profile = _profile(trial, frames) if recipe.bleaching == "loadPBProfile" else None
    well = measure_well(field, labels, recipe, profile)
    if (np.diff(frames) != 1).any():
        warnings.append("The frame selection has gaps. Times are counted as if it had none.")
    if recipe.fast_load:
        warnings.append(
            "With Fast Load, traces hold only what 16 singular vectors do. It saves no time here."
        )
    folder, movie = job.extras / analysis_folder(trial, recipe.name), Path(trial.files[0])
    write_mask(folder / f"{movie.name}_maskBTT.png", labels)
    write_mask(folder / f"{movie.name}_mask.png", well.traces.labels)
    if recipe.store_low_rank:
        write_low_rank(folder / "eigs" / movie.name, *field.low_rank[:3])
    _write_tables(folder / "output", movie.stem, well, recipe.frame_rate_hz)
    return _to_store(well, field, recipe, warnings + well.warnings)


def _mask(
    trial: Trial, recipe: Recipe, field: Field, frames: np.ndarray, previous: np.ndarray | Failure | None
) -> tuple[np.ndarray, list[str]]:
    warnings = []
    if recipe.reuse_mask:
        if isinstance(previous, Failure):
            raise GluflowError(f"{recipe.source} reuses the mask of the analysis before it, which failed.")
        if previous is not None:
            return previous, []
        if (path := Path(trial.details["inputs"]["mask"])).exists():
            return read_mask(path, trial.shape[2:]), []
        warnings.append("There is no mask to reuse, so a new one was made.")
    reference = _courses(trial, "reference", frames) if recipe.projection == "dict" else None
    return find_synapses(field, recipe, reference), warnings + doubt_vector(field, recipe)


def _courses(trial: Trial, role: str, frames: np.ndarray) -> np.ndarray:
    return read_courses(Path(trial.details["inputs"][role]), frames, trial.shape[0])


def _profile(trial: Trial, frames: np.ndarray) -> np.ndarray:
    factors = _courses(trial, "profile", frames)[:, -1]
    if not factors.min() > 0:
        path = trial.details["inputs"]["profile"]
        raise GluflowError(f"{path} holds a factor that is not positive. Correct it.")
    return factors


def _write_tables(folder: Path, stem: str, well: Well, rate_hz: float) -> None:
    details = folder / "SynapseDetails"
    write_table(folder / f"{stem}_analysis.txt", [list(well.summary), list(well.summary.values())])
    write_table(details / f"{stem}_synapses.txt", rows_of(well.synapses))
    write_table(details / f"{stem}_PPsynapses.txt", rows_of(well.partials))
    time_s = np.arange(1, len(well.traces.raw) + 1) / rate_hz
    names = ("SynapseAverage", "PixelAverage", "SWSynapseAverage", "rawAverageResponse", "AverageResponse1")
    averages = np.column_stack([time_s, well.traces.averages, well.traces.raw_pixel_average, 0 * time_s])
    write_table(folder / f"{stem}_traces.csv", [("time", *names), *averages.tolist()])
    decimals = dict.fromkeys(["time", *(f"syn{number}" for number in well.synapses["synapseNbr"])], 6)
    write_numbers(details / f"{stem}_synTraces.csv", decimals, [[time_s, *well.traces.dff.T]])
    write_numbers(details / f"{stem}_RawSynTraces.csv", decimals, [[time_s, *well.traces.raw.T]])


def _to_store(well: Well, field: Field, recipe: Recipe, warnings: list[str]) -> StoredWell:
    low_rank, windows = field.low_rank, stimulus_windows(recipe, len(well.traces.raw))[0]
    small = [shrink(field.repaired(image), _PREVIEW_SIDE**2)[0] for image in low_rank.images[:_PREVIEW_RANK]]
    table = {"synapseNbr": well.synapses["synapseNbr"]} | well.synapses | well.partials
    return StoredWell(
        summary=np.array(list(well.summary.values())),
        names=list(table),
        partial_names=list(well.partials),
        table=np.column_stack(list(table.values())),
        labels=well.traces.labels.astype(np.uint16),
        mean_image=field.repaired(field.projections.mean).astype(np.float32),
        averages=well.traces.averages,
        folded_averages=well.folded_averages,
        responds=well.responds,
        folded=well.folded.astype(np.float32),
        window_starts=windows[:, 0],
        preview_images=np.array(small, np.float32),
        preview_courses=(low_rank.courses * low_rank.values)[:, :_PREVIEW_RANK],
        warnings=warnings,
        notes=well.notes,
    )
