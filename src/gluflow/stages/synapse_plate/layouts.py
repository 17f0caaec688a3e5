"""The stage that places each movie on its plate, and joins the layouts and metadata to it."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.synapse_plate.record import PLACE_COLUMNS, WELL_COLUMNS
from gluflow.errors import GluflowError
from gluflow.formats.ledger import write_json, write_text
from gluflow.formats.s3t import barcodes, plates
from gluflow.formats.s3t.results import write_table
from gluflow.formats.text import read_text
from gluflow.settings.root import Settings
from gluflow.settings.synapse_plate import SynapsePlateSettings
from gluflow.stages.job import Job
from gluflow.values.trial import Trial

RECORDS = "work/synapse_plate/layouts.json"

log = logging.getLogger(__name__)


def by_plate(trials: Sequence[Trial]) -> dict[str, list[Trial]]:
    """The trials of each plate, by its folder below the data's."""
    grouped = defaultdict(list)
    for trial in trials:
        grouped[trial.details["plate"]].append(trial)
    return grouped


def check_plates(trials: Sequence[Trial], settings: Settings) -> list[Any]:
    """Read all that the plates' own files say, so that a mistake shows before any job. Nothing is fetched."""
    found = []
    for wells in by_plate(trials).values():
        folder, own = Path(wells[0].files[0]).parent, settings.synapse_plate
        barcode = barcodes.read_barcode(folder)
        saved = _saved_reply(folder, barcode, own)
        layouts = barcodes.parse_reply(*saved) if saved else {}
        found.append([barcode, _describe_wells(wells, layouts | plates.read_layouts(folder))])
    return found


def run(job: Job) -> None:
    """Store each movie's further columns, and the layouts that came by barcode."""
    own = job.settings.synapse_plate
    records: dict[str, dict[str, Any]] = {}
    for plate, wells in by_plate(job.trials).items():
        folder, out = Path(wells[0].files[0]).parent, job.results / "synapse_plate" / plate
        barcode, local = barcodes.read_barcode(folder), plates.read_layouts(folder)
        reply = _saved_reply(folder, barcode, own)
        if barcode and not reply and own.barcode_server:
            text = barcodes.fetch_reply(own.barcode_server, barcode, own.barcode_timeout_s)
            reply = text, f"The reply of {own.barcode_server}{barcode}"
        layouts = barcodes.parse_reply(*reply) if reply else {}
        if reply:
            write_text(out / f"{barcode}.json", reply[0])
        elif barcode and not local:
            log.warning(
                "%s has the barcode %s but no layout. Set synapse_plate.barcode_server.", folder, barcode
            )
        for name, values in layouts.items():
            if name in local and not np.allclose(local[name], values, atol=0, rtol=1e-4, equal_nan=True):
                log.warning(
                    "%s: the layout file of %s differs from the barcode's. The file is used.", folder, name
                )
            write_table(out / f"plateLayout_{name}.csv", local.get(name, values).reshape(8, -1).tolist())
        records |= _describe_wells(wells, layouts | local)
    write_json(job.results / RECORDS, {id_: list(record.items()) for id_, record in records.items()})


def _saved_reply(folder: Path, barcode: str, own: SynapsePlateSettings) -> tuple[str, str] | None:
    for place in (Path(own.barcode_replies or folder), folder) if barcode else ():
        path = place if place.name == f"{barcode}.json" else place / f"{barcode}.json"
        if path.is_file():
            return read_text(path, max_bytes=plates.MAX_BYTES), str(path)
    return None


def _describe_wells(wells: Sequence[Trial], layouts: dict[str, np.ndarray]) -> dict[str, dict[str, Any]]:
    """By trial id, the columns that follow the features in `AllWells.txt`. Missing is None."""
    folder, movies = Path(wells[0].files[0]).parent, [Path(trial.files[0]).name for trial in wells]
    visited, metadata = plates.andor_wells(folder, movies), plates.read_metadata(folder)
    noted = [name for name in next(iter(metadata.values()), {}) if name not in PLACE_COLUMNS]
    for name in (*layouts, *noted):
        if name in (*WELL_COLUMNS, *PLACE_COLUMNS) or (name in layouts and name in noted):
            raise GluflowError(
                f"{folder}: a layout or metadata column is called {name}, as another column is. Rename it."
            )
    records = {}
    for trial, movie in zip(wells, movies, strict=True):
        notes = metadata.get(plates.movie_key(movie), {})
        if metadata and plates.movie_key(movie) not in metadata:
            log.warning("MetaData in %s has no row for %s.", folder, movie)
        index = visited.get(movie) or notes.get("logicalWellIndex")
        place = (
            (plates.flip_rows(index), index, (index + 11) // 12, (index - 1) % 12 + 1)
            if index
            else [None] * 4
        )
        record: dict[str, Any] = {
            name: float(values[index - 1]) if index else None for name, values in layouts.items()
        }
        record |= {name: notes.get(name) for name in noted}
        record |= zip(PLACE_COLUMNS, (*place, plates.file_number(movie)), strict=True)
        record |= {} if visited else {"MovieFilename": movie}
        records[trial.id] = {
            k: None if isinstance(v, float) and math.isnan(v) else v for k, v in record.items()
        }
    return records
