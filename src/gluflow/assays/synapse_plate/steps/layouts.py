"""The step that places each movie on its plate, and joins the layouts and metadata to it."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.synapse_plate.formats import plates
from gluflow.assays.synapse_plate.formats.layouts import read_layouts, read_metadata
from gluflow.assays.synapse_plate.formats.results import write_table
from gluflow.assays.synapse_plate.record import PLACE_COLUMNS, WELL_COLUMNS
from gluflow.assays.synapse_plate.settings import SynapsePlateSettings
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.ledger import write_json, write_text
from gluflow.io.text import read_text
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial

log = logging.getLogger(__name__)


def by_plate(trials: Sequence[Trial]) -> dict[str, list[Trial]]:
    """The trials of each plate, by its folder below the data's."""
    grouped = defaultdict(list)
    for trial in trials:
        grouped[trial.details["plate"]].append(trial)
    return grouped


def check_plates(trials: Sequence[Trial], settings: Settings) -> list[Any]:
    """Read all that the plates' own files say, so that a mistake shows before any job. Nothing is fetched."""
    found, own = [], settings.synapse_plate
    _server(own)
    for wells in by_plate(trials).values():
        folder = Path(wells[0].files[0]).parent
        barcode = plates.read_barcode(folder)
        saved = _saved_reply(folder, barcode, own)
        layouts = plates.parse_reply(*saved) if saved else {}
        found.append([barcode, _describe_wells(wells, layouts | read_layouts(folder), own)])
    return found


def place_wells(job: Job) -> None:
    """Store each movie's further columns, and the layouts that came by barcode."""
    records: dict[str, dict[str, Any]] = {}
    own = job.settings.synapse_plate
    for plate, wells in by_plate(job.trials).items():
        folder, out = Path(wells[0].files[0]).parent, job.extras / "synapse_plate" / plate
        records |= _describe_wells(wells, _gather_layouts(folder, out, own), own)
    write_json(job.outputs["layouts"], {id_: list(record.items()) for id_, record in records.items()})


def _gather_layouts(folder: Path, out: Path, own: SynapsePlateSettings) -> dict[str, np.ndarray]:
    """Those of the barcode, which are also written to `out`, and those of files, which win."""
    barcode, local, server = plates.read_barcode(folder), read_layouts(folder), _server(own)
    reply = _saved_reply(folder, barcode, own)
    if barcode and server and not reply:
        reply = (
            plates.fetch_reply(server, barcode, own.barcode_timeout_s),
            f"The reply of {server}{barcode}",
        )
    if not reply:
        if barcode and not local:
            log.warning("%s has a barcode but no layout. Set synapse_plate.barcode_server.", folder)
        return local
    layouts = plates.parse_reply(*reply)
    write_text(out / f"{barcode}.json", reply[0])
    for name, values in layouts.items():
        if name in local and not _agree(local[name], values):
            log.warning("%s: the layout file of %s differs from the barcode's, and is used.", folder, name)
        write_table(out / f"plateLayout_{name}.csv", local.get(name, values).tolist())
    return layouts | local


def _agree(local: np.ndarray, fetched: np.ndarray) -> bool:
    are_alike = local.shape == fetched.shape and local.dtype == fetched.dtype
    return are_alike and np.allclose(local, fetched, atol=0, rtol=1e-4, equal_nan=True)


def _server(own: SynapsePlateSettings) -> str | None:
    return own.barcode_server or (own.urls_file and plates.read_server(Path(own.urls_file)))


def _saved_reply(folder: Path, barcode: str, own: SynapsePlateSettings) -> tuple[str, str] | None:
    for place in (Path(own.barcode_replies or folder), folder) if barcode else ():
        path = place if place.name == f"{barcode}.json" else place / f"{barcode}.json"
        if path.is_file():
            return read_text(path, max_bytes=plates.MAX_BYTES), str(path)
    return None


def _describe_wells(
    wells: Sequence[Trial], layouts: dict[str, np.ndarray], own: SynapsePlateSettings
) -> dict[str, dict[str, Any]]:
    """By trial id, the columns that follow the features in `AllWells.txt`. Missing is None."""
    folder, movies = Path(wells[0].files[0]).parent, [Path(trial.files[0]).name for trial in wells]
    metadata = read_metadata(folder)
    n_wells = _count_wells(folder, layouts, [notes["Well"] for notes in metadata.values()], own.plate_wells)
    visited = plates.andor_wells(folder, movies, n_wells)
    noted = [name for name in next(iter(metadata.values()), {}) if name not in ("Well", *PLACE_COLUMNS)]
    for name in (*layouts, *noted):
        if name in (*WELL_COLUMNS, *PLACE_COLUMNS) or (name in layouts and name in noted):
            raise GluflowError(
                f"{folder}: a layout or metadata column is called {name}, as another column is. Rename it."
            )
    records = {}
    for trial, movie in zip(wells, movies, strict=True):
        notes = metadata.get(plates.movie_key(movie), {})
        if metadata and not notes:
            log.warning("MetaData in %s has no row for %s.", folder, movie)
        index = _well_index(folder / movie, visited.get(movie), notes.get("Well"), n_wells)
        record: dict[str, Any] = {
            name: values.item(index - 1) if index else None for name, values in layouts.items()
        }
        record |= {name: notes.get(name) for name in noted}
        record |= zip(PLACE_COLUMNS, (*_place(index, n_wells), plates.file_number(movie)), strict=True)
        record |= {} if visited else {"MovieFilename": movie}
        records[trial.id] = {name: value if value == value else None for name, value in record.items()}
    return records


def _count_wells(folder: Path, layouts: dict[str, np.ndarray], noted: list[Any], given: int | None) -> int:
    """A plate has 96 wells, unless a layout or a well's name needs 384."""
    n_rows, n_columns = plates.SHAPES[96]
    named = [well for well in noted if isinstance(well, tuple)]
    is_large = any(row >= n_rows or column >= n_columns for row, column in named)
    is_large |= any(isinstance(well, int) and well > 96 for well in noted)
    n_wells = max(384 if is_large else 96, given or 0, *(layout.size for layout in layouts.values()))
    if given and given < n_wells:
        raise GluflowError(
            f"{folder} names wells that {given} do not have. Correct synapse_plate.plate_wells."
        )
    for name, layout in layouts.items():
        if layout.size < n_wells:
            raise GluflowError(
                f"{folder}: the layout {name} has {layout.size} wells, but the plate {n_wells}. Give it the "
                "rows A to P and the columns 1 to 24."
            )
    return n_wells


def _well_index(
    movie: Path, visited: int | None, well: tuple[int, int] | int | None, n_wells: int
) -> int | None:
    noted = well[0] * plates.SHAPES[n_wells][1] + well[1] + 1 if isinstance(well, tuple) else well
    if visited and noted and visited != noted:
        raise GluflowError(
            f"{movie} is well {plates.well_name(visited, n_wells)} by the Andor file, but "
            f"{plates.well_name(noted, n_wells)} by MetaData. Correct one of them."
        )
    return visited or noted


def _place(index: int | None, n_wells: int) -> list[int | None]:
    """Andor's number, ours, the row and the column."""
    if not index:
        return [None] * 4
    row, column = divmod(index - 1, plates.SHAPES[n_wells][1])
    return [plates.flip_rows(index, n_wells), index, row + 1, column + 1]
