"""One imaging path's images, sources and traces as NWB objects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pynwb
from hdmf.common import VectorData, VectorIndex
from pynwb import ophys

from gluflow.formats.giant.imaging_path import ImagingPath
from gluflow.settings.export import SessionSettings

_PIXEL = [("x", "u4"), ("y", "u4"), ("weight", "f4")]
_COMPRESSION = {"compression": "gzip", "compression_opts": 1, "shuffle": True}

Read = Callable[[slice], np.ndarray]
"""Returns (traces, frames) for a stretch of frames."""


class PathWriter:
    """Declares one imaging path's objects, then fills their long arrays once the file exists."""

    def __init__(
        self, nwb: pynwb.NWBFile, path: ImagingPath, starts_s: np.ndarray, session: SessionSettings
    ) -> None:
        self.path, self._prefix = path, f"Path{path.number}"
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
            if "timestamps" in self._timing:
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
        path, rows = self.path, np.arange(len(self.path.roi_labels))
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
        shape = (self.path.n_frames, len(table))
        chunks = (min(shape[0], max(256, 2**16 // shape[1])), min(shape[1], 64))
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
    times_s = np.concatenate(
        [
            start_s + np.arange(trial.frames.stop - trial.frames.start) / rate_hz
            for trial, start_s, rate_hz in zip(
                path.trials, starts_s, path.details["trial_rates_hz"], strict=True
            )
        ]
    )
    rate_hz = float(path.details["frame_rate_hz"])
    if np.allclose(times_s - times_s[0], np.arange(len(times_s)) / rate_hz, rtol=0, atol=0.01 / rate_hz):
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
