"""Results as NWB: the session, subject and trials, and each imaging path. This needs the `nwb` extra."""

import uuid
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pynwb
from hdmf.common import DynamicTable, VectorData, VectorIndex
from pynwb import ophys

from gluflow import __version__
from gluflow.assays.glutamate.responses.tables import Table
from gluflow.config.root import Settings
from gluflow.config.sections import SessionSettings, SubjectSettings
from gluflow.io.files import atomic_path
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import Results

_PIXEL = [("x", "u4"), ("y", "u4"), ("weight", "f4")]
_COMPRESSION = {"compression": "gzip", "compression_opts": 1, "shuffle": True}

Read = Callable[[slice], np.ndarray]
"""Returns (traces, frames) for a stretch of frames."""

# What stands in for a species and an age that the settings do not give.
UNIDENTIFIED_SPECIES = "http://purl.obolibrary.org/obo/NCBITaxon_32644"
ANY_AGE = "P0D/"  # an ISO 8601 range, from zero days with no upper end

_NOT_LABELS = ("presentation", "experiment_time_s", "duration_s")
_TABLE_NAMES = ("id", "colnames", "description", "namespace", "neurodata_type", "object_id")
_INTERVAL_NAMES = ("start_time", "stop_time", "tags", "timeseries")


class PathWriter:
    """Declares one imaging path's objects, then fills their long arrays once the file exists."""

    def __init__(self, nwb: pynwb.NWBFile, path: ImagingPath, session: SessionSettings) -> None:
        self.path = path
        self._prefix = f"Path{path.number}"
        self._pending: list[tuple[pynwb.H5DataIO, Read]] = []
        self._timing = _timing(path)
        self._plane = _add_plane(nwb, path, session)
        if "ophys" not in nwb.processing:
            nwb.create_processing_module(name="ophys", description="Sources and traces found by gluflow.")
        self._module = nwb.processing["ophys"]

    def add_field(self) -> None:
        """Add the images, the motion and the whole field's fluorescence."""
        path = self.path
        pictures = {f"mean_channel{number}": image for number, image in enumerate(path.mean_image, 1)}
        images = [
            pynwb.image.GrayscaleImage(
                name=name, data=image.astype(np.float32), description="Rows are y, columns x."
            )
            for name, image in (pictures | {"activity": path.activity_image}).items()
        ]
        self._module.add(
            pynwb.base.Images(
                name=f"{self._prefix}_images", images=images, description="On the registered canvas."
            )
        )
        for name, data, unit, description in [
            ("motion", path.shifts_px[:, ::-1], "pixels", "Displacement of the tissue in x and y."),
            ("discarded", path.discarded.astype(np.uint8), "n.a.", "1 for a frame left out of the analysis."),
            ("global_F", path.global_f.T, "counts", "Fluorescence of the whole field, by channel."),
        ]:
            series = pynwb.TimeSeries(
                name=f"{self._prefix}_{name}", data=data, unit=unit, description=description, **self._timing
            )
            self._module.add(series)
            if "timestamps" in self._timing:  # later series link to the first one's, rather than copy them
                self._timing = {"timestamps": self._module[f"{self._prefix}_motion"]}

    def add_sources(self, kept: np.ndarray) -> None:
        """Add the footprints and traces of the sources with these indices."""
        if not len(kept):
            return
        path = self.path
        patches = [(path.details["footprints"][i], path.details["footprint_corners_px"][i]) for i in kept]
        columns = {
            "y_px": ("The centroid's row.", path.coords_px[kept, 0]),
            "x_px": ("The centroid's column.", path.coords_px[kept, 1]),
            "snr": ("Signal-to-noise ratio.", path.snr[kept]),
        }
        if "twin_path" in path.details:
            for name in ("path", "source"):
                words = f"The {name} as which a neighbouring plane shows the same synapse, or 0."
                columns[f"twin_{name}"] = (words, path.details[f"twin_{name}"][kept])
        table = self._segmentation(
            "sources", "Synapses that were found and not rejected.", kept, patches, columns
        )
        stored = {"dF_ls": path.df_ls, "dF_denoised": path.df_denoised, "events": path.events, "F0": path.f0}
        for channel in range(1, path.f0.shape[1] + 1):
            for name, traces in stored.items():
                self._series(ophys.Fluorescence, name, channel, table, _reader(traces, kept, channel))
            for name, denoised in (("dFF", False), ("dFF_denoised", True)):
                self._series(ophys.DfOverF, name, channel, table, _dff_reader(path, kept, channel, denoised))

    def add_rois(self) -> None:
        """Add the users' ROIs and their fluorescence."""
        path = self.path
        rows = np.arange(len(path.roi_labels))
        if len(rows):
            patches = ((path.roi_masks[row], (0, 0)) for row in rows)
            columns = {"label": ("The name that the user gave.", path.roi_labels)}
            table = self._segmentation("user_rois", "Regions that the user drew.", rows, patches, columns)
            for channel in range(1, path.roi_f.shape[1] + 1):
                self._series(ophys.Fluorescence, "roi_F", channel, table, _reader(path.roi_f, rows, channel))

    def fill(self) -> None:
        """Copy the traces in, a block at a time."""
        for data, read in self._pending:
            for _, frames in self.path.blocks():
                data.dataset[frames] = read(frames).T.astype(np.float32)

    def _container(self, kind: type) -> Any:
        if kind.__name__ not in self._module.data_interfaces:
            self._module.add(kind())
        return self._module[kind.__name__]

    def _segmentation(
        self, name: str, description: str, rows: np.ndarray, patches: Any, columns: dict
    ) -> Any:
        pixels = [_pixel_list(*patch) for patch in patches]
        mask = VectorData(name="pixel_mask", description="x, y and weight.", data=np.concatenate(pixels))
        ends = VectorIndex(
            name="pixel_mask_index", data=np.cumsum([len(each) for each in pixels]).tolist(), target=mask
        )
        further = [
            VectorData(name=key, description=words, data=data) for key, (words, data) in columns.items()
        ]
        return self._container(ophys.ImageSegmentation).create_plane_segmentation(
            name=f"{self._prefix}_{name}",
            description=description,
            imaging_plane=self._plane,
            id=(rows + 1).tolist(),
            columns=[mask, ends, *further],
        )

    def _series(self, kind: type, name: str, channel: int, table: Any, read: Read) -> None:
        """Declare an empty series, which `fill` copies from `read` later."""
        n_frames = self.path.n_frames
        n_traces = len(table)
        shape = (n_frames, n_traces)
        chunk_frames = max(256, 2**16 // n_traces)
        chunks = (min(n_frames, chunk_frames), min(n_traces, 64))
        data = pynwb.H5DataIO(shape=shape, dtype=np.dtype("f4"), chunks=chunks, **_COMPRESSION)
        self._container(kind).create_roi_response_series(
            name=f"{self._prefix}_{name}_channel{channel}",
            description=f"{name} of channel {channel}. NaN marks a discarded frame or an unusable baseline.",
            data=data,
            unit="n.a." if kind is ophys.DfOverF else "counts",
            rois=table.create_roi_table_region("Every row.", region=list(range(len(table)))),
            **self._timing,
        )
        self._pending.append((data, read))


def _reader(traces: Any, rows: np.ndarray, channel: int) -> Read:
    return lambda frames: traces[rows, channel - 1, frames]


def _dff_reader(path: ImagingPath, rows: np.ndarray, channel: int, denoised: bool) -> Read:
    return lambda frames: path.dff(rows, frames, channel=channel, denoised=denoised)


def _pixel_list(patch: np.ndarray, corner_px: Any) -> np.ndarray:
    y, x = np.nonzero(patch)
    return np.asarray(np.rec.fromarrays([x + corner_px[1], y + corner_px[0], patch[y, x]], dtype=_PIXEL))


def _timing(path: ImagingPath) -> dict[str, Any]:
    """Return a rate where frames are evenly spaced, and otherwise each frame's time."""
    times_s = path.experiment_times_s
    rate_hz = float(path.details["frame_rate_hz"])
    even_times_s = np.arange(len(times_s)) / rate_hz
    if np.allclose(times_s - times_s[0], even_times_s, rtol=0, atol=0.01 / rate_hz):  # to 1% of a frame
        return {"starting_time": float(times_s[0]), "rate": rate_hz}
    return {"timestamps": times_s}


def _add_plane(nwb: pynwb.NWBFile, path: ImagingPath, session: SessionSettings) -> Any:
    device = nwb.devices.get("Microscope") or nwb.create_device(
        name="Microscope", description="Two-photon microscope."
    )
    channels = [
        ophys.OpticalChannel(
            name=f"channel{n}",
            description="Glutamate." if n == path.activity_channel else "Other.",
            emission_lambda=np.nan,
        )
        for n in range(1, len(path.mean_image) + 1)
    ]
    size_um = path.details.get("pixel_size_um")
    return nwb.create_imaging_plane(
        name=f"Path{path.number}",
        description="The registered canvas, which is larger than the field." + _describe_place(path),
        optical_channel=channels,
        device=device,
        excitation_lambda=session.excitation_nm or np.nan,
        indicator=session.indicator,
        location=session.location,
        imaging_rate=float(path.details["frame_rate_hz"]),
        **({"grid_spacing": [size_um, size_um], "grid_spacing_unit": "micrometers"} if size_um else {}),
        **_origin(path),
    )


def _describe_place(path: ImagingPath) -> str:
    names = (
        "dmd",
        "plane",
        "field",
        "depth_um",
        "time_offset_s",
        "centre_y_um",
        "centre_x_um",
        "rotation_deg",
    )
    return "".join(f" {name}: {path.details[name]:g}." for name in names if name in path.details)


def _origin(path: ImagingPath) -> dict[str, Any]:
    """NWB wants the first pixel's place. Only its depth is known without a guess at the scanner's axes."""
    if "depth_um" not in path.details:
        return {}
    return {
        "origin_coords": [np.nan, np.nan, path.details["depth_um"]],
        "origin_coords_unit": "micrometers",
        "reference_frame": "Depth as the microscope records it; for a raster scan, from the first plane.",
    }


# The file: its session, subject and trials.


def write_nwb(
    file: Path,
    results: Results,
    kept: Mapping[int, np.ndarray],
    settings: Settings,
    first_saved: datetime,
    responses: tuple[Table, Mapping[str, Table]] | None = None,
) -> None:
    """Write an experiment's results as one NWB file.

    Parameters
    ----------
    file : Path
    results : Results
    kept : mapping
        The indices of the sources to write, from 0, by the number of their imaging path.
    settings : Settings
        Its `export` section describes the session and the subject.
    first_saved : datetime
        When the first movie was saved. It stands in for a start time that neither settings nor files give.
    responses : tuple or None
        The table of the stimuli, and the tables of the responses by name.
    """
    nwb = _new_file(settings, next(iter(results.paths.values())).details, first_saved)
    paths = [path for path in results.paths.values() if path.n_frames]
    if paths:
        _add_trials(nwb, paths)
    if responses:
        _add_responses(nwb, *responses)
    writers = [PathWriter(nwb, path, settings.export.session) for path in paths]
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


def _new_file(settings: Settings, details: Mapping[str, Any], first_saved: datetime) -> pynwb.NWBFile:
    session = settings.export.session
    if details["pauses_known"]:
        notes = "Times count from the start of the first recording."
    else:
        notes = "The pauses between trials are missing, or known only to the second."
    if session.start_time:
        start_time = session.start_time
    elif "start_time" in details:
        start_time = datetime.fromisoformat(details["start_time"]).astimezone()
        notes += " The start time is the microscope's, in the time zone of the computer that wrote this file."
    else:
        start_time = first_saved
        notes += " The start time is unknown: it is when the first movie was saved."
    return pynwb.NWBFile(
        session_description=session.description,
        identifier=str(uuid.uuid4()),
        session_start_time=start_time,
        session_id=session.id,
        experimenter=session.experimenter,
        lab=session.lab,
        institution=session.institution,
        keywords=["two-photon imaging", "glutamate", "synapses"],
        notes=notes,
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


def _add_trials(nwb: pynwb.NWBFile, paths: list[ImagingPath]) -> None:
    """Add the usable trials. Each lasts from the first of its paths' frames to the last."""
    nwb.add_trial_column("recording", "The name of the trial's recording.")
    for index, trial in enumerate(paths[0].trials):
        usable = [path for path in paths if not path.trials[index].failure]
        stops_s = [
            path.experiment_times_s[path.trials[index].frames][-1] + 1 / path.details["trial_rates_hz"][index]
            for path in usable
        ]
        if usable:
            start_s = min(path.trial_starts_s[index] for path in usable)
            nwb.add_trial(start_time=start_s, stop_time=max(stops_s), recording=trial.name, id=index + 1)


def _add_responses(nwb: pynwb.NWBFile, presentations: Table, tables: Mapping[str, Table]) -> None:
    """Add the stimuli as intervals, and the tables of `responses/` as a processing module."""
    starts_s = np.asarray(presentations["experiment_time_s"])
    times = {"start_time": starts_s, "stop_time": starts_s + presentations["duration_s"]}
    labels = {name: values for name, values in presentations.items() if name not in _NOT_LABELS}
    nwb.add_time_intervals(
        pynwb.epoch.TimeIntervals(
            name="stimulus_presentations",
            description="A row for each stimulus. Its id is the `presentation` of the tables of responses.",
            id=list(presentations["presentation"]),
            columns=_columns(times) + _columns(labels, reserved=_INTERVAL_NAMES),
        )
    )
    module = nwb.create_processing_module(name="responses", description="Responses to the stimuli.")
    for name, table in tables.items():
        if len(next(iter(table.values()))):
            description = f"The table responses/{name}.csv, which gluflow's manual describes."
            module.add(DynamicTable(name=name, description=description, columns=_columns(table)))


def _columns(table: Table, reserved: Collection[str] = ()) -> list[VectorData]:
    columns = []
    for heading, values in table.items():
        # A column becomes an attribute of its table, so it cannot take a name that the table has.
        is_taken = heading in (*reserved, *_TABLE_NAMES) or hasattr(DynamicTable, heading)
        data = np.asarray(values)
        if data.dtype.kind == "O":  # a call that could not be made is None
            data = data.astype(float)
        name = f"label_{heading}" if is_taken else heading
        data = data.tolist() if data.dtype.kind == "U" else data
        columns.append(VectorData(name=name, description=f"The column `{heading}`.", data=data))
    return columns
