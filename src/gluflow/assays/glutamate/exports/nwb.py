"""Results as NWB: the session, subject and trials, and each imaging path. This needs the `nwb` extra."""

import uuid
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pynwb
from hdmf.common import VectorData, VectorIndex
from pynwb import ophys

from gluflow import __version__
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
_CLOCK = "Trials follow each other without the pauses between them."


class PathWriter:
    """Declares one imaging path's objects, then fills their long arrays once the file exists."""

    def __init__(
        self, nwb: pynwb.NWBFile, path: ImagingPath, starts_s: np.ndarray, session: SessionSettings
    ) -> None:
        self.path = path
        self._prefix = f"Path{path.number}"
        self._pending: list[tuple[pynwb.H5DataIO, Read]] = []
        self._timing = _timing(path, starts_s)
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


def _timing(path: ImagingPath, starts_s: np.ndarray) -> dict[str, Any]:
    """Return a rate where frames are evenly spaced, and otherwise each frame's time."""
    trial_rates_hz = path.details["trial_rates_hz"]
    times_by_trial = []
    for trial, start_s, trial_rate_hz in zip(path.trials, starts_s, trial_rates_hz, strict=True):
        n_frames = trial.frames.stop - trial.frames.start
        times_by_trial.append(start_s + np.arange(n_frames) / trial_rate_hz)
    times_s = np.concatenate(times_by_trial)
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
        description="The registered canvas, which is larger than the field.",
        optical_channel=channels,
        device=device,
        excitation_lambda=session.excitation_nm or np.nan,
        indicator=session.indicator,
        location=session.location,
        imaging_rate=float(path.details["frame_rate_hz"]),
        **({"grid_spacing": [size_um, size_um], "grid_spacing_unit": "micrometers"} if size_um else {}),
    )


# The file: its session, subject and trials.


def write_nwb(
    file: Path, results: Results, kept: Mapping[int, np.ndarray], settings: Settings, first_saved: datetime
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
        When the first movie was saved, which stands in for a start time that the settings do not give.

    Notes
    -----
    On the file's clock, trials follow each other without the pauses between them.
    """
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
    rates_hz = [path.details["trial_rates_hz"] for path in paths]
    durations_s = np.nan_to_num(counts / rates_hz).max(axis=0)  # a trial lasts as long as its longest path
    edges_s = np.concatenate([[0], np.cumsum(durations_s)])
    nwb.add_trial_column("recording", "The name of the trial's recording.")
    for index in np.flatnonzero(durations_s).tolist():
        start_s, stop_s = edges_s[index : index + 2]
        nwb.add_trial(
            start_time=start_s, stop_time=stop_s, recording=paths[0].trials[index].name, id=index + 1
        )
    return edges_s[:-1]
