"""The NWB file: its session, subject and trials."""

import uuid
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pynwb

from gluflow import __version__
from gluflow.formats.atomic import atomic_path
from gluflow.formats.giant.imaging_path import ImagingPath
from gluflow.formats.giant.results import Results
from gluflow.formats.nwb.optical import PathWriter
from gluflow.settings.export import SubjectSettings
from gluflow.settings.root import Settings

UNIDENTIFIED_SPECIES = "http://purl.obolibrary.org/obo/NCBITaxon_32644"
ANY_AGE = "P0D/"
_CLOCK = "Trials follow each other without the pauses between them."


def write_nwb(
    file: Path, results: Results, kept: Mapping[int, np.ndarray], settings: Settings, first_saved: datetime
) -> None:
    """Write the `kept` source indices of each path. `first_saved` stands in for an unknown start time."""
    nwb = _new_file(settings, first_saved)
    paths = [path for path in results.paths.values() if path.n_frames]
    starts_s = _add_trials(nwb, paths) if paths else np.zeros(0)
    writers = [PathWriter(nwb, path, starts_s, settings.export.session) for path in paths]
    for writer in writers:
        writer.add_field()
        writer.add_sources(kept[writer.path.number])
        writer.add_rois()
    with (
        atomic_path(file) as partial,
        h5py.File(partial, "w", locking=False) as opened,
        pynwb.NWBHDF5IO(file=opened, mode="w") as io,
    ):
        io.write(nwb)
        for writer in writers:
            writer.fill()


def _new_file(settings: Settings, first_saved: datetime) -> pynwb.NWBFile:
    session = settings.export.session
    guess = (
        "" if session.start_time else " The start time was not given: it is when the first movie was saved."
    )
    return pynwb.NWBFile(
        session_description=session.description,
        identifier=str(uuid.uuid4()),
        session_start_time=session.start_time or first_saved,
        session_id=session.id,
        experimenter=session.experimenter,
        lab=session.lab,
        institution=session.institution,
        keywords=["two-photon imaging", "glutamate", "synapses"],
        notes=_CLOCK + guess,
        data_collection=settings.model_dump_json(
            include={"acquisition", "registration", "extraction", "slap2"}
        ),
        was_generated_by=[["gluflow", __version__]],
        subject=_subject(settings.export.subject),
    )


def _subject(subject: SubjectSettings) -> pynwb.file.Subject:
    return pynwb.file.Subject(
        subject_id=subject.id or "unknown",
        species=subject.species or UNIDENTIFIED_SPECIES,
        sex=subject.sex,
        age=subject.age or ANY_AGE,
        genotype=subject.genotype,
        description=subject.description,
    )


def _add_trials(nwb: pynwb.NWBFile, paths: list[ImagingPath]) -> np.ndarray:
    """Add the usable trials, and return every trial's start on a clock that all paths share."""
    counts = np.array([[trial.frames.stop - trial.frames.start for trial in path.trials] for path in paths])
    durations_s = np.nan_to_num(counts / [path.details["trial_rates_hz"] for path in paths]).max(axis=0)
    edges_s = np.concatenate([[0], np.cumsum(durations_s)])
    nwb.add_trial_column("recording", "The name of the trial's recording.")
    for index in np.flatnonzero(durations_s).tolist():
        start_s, stop_s = edges_s[index : index + 2]
        nwb.add_trial(
            start_time=start_s, stop_time=stop_s, recording=paths[0].trials[index].name, id=index + 1
        )
    return edges_s[:-1]
