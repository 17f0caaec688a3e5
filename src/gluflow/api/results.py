"""The results as users open them: what the files store, with the curation and the registered movies."""

import uuid
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.giant import imaging_path, results
from gluflow.io.tables.read import read_table
from gluflow.movie import Movie

if TYPE_CHECKING:
    import xarray as xr

KEPT_SOURCES = "exports/sources.csv"
CHUNK_SOURCES = 256
CHUNK_VALUES = 2**21


class ImagingPath(imaging_path.ImagingPath):  # noqa: D101
    __doc__ = imaging_path.ImagingPath.__doc__

    @cached_property
    def kept(self) -> np.ndarray:
        """Which sources your curation keeps: those of `exports/sources.csv`.

        Returns
        -------
        (n_sources,) ndarray of bool
            False for a source that you rejected, or merged into another. All true for GIAnT's results.

        Raises
        ------
        GluflowError
            The results were curated, but copied without that table.

        Examples
        --------
        >>> curated_dff = path.dff(path.kept)
        """
        file = self._folder / KEPT_SOURCES
        if not file.is_file():
            if _was_curated(self._folder):
                raise GluflowError(
                    f"{file}, which lists the kept sources, is missing. Copy the whole folder."
                )
            return self.merged_into == 0
        rows = read_table(file, required=["path", "source"]).rows
        numbers = [row.number("source") for row in rows if row.number("path") == self.number]
        return np.isin(np.arange(1, self.n_sources + 1), numbers)

    def to_xarray(self, *, channel: int | None = None, curated: bool = True) -> "xr.Dataset":
        """Return the traces as labelled arrays that are read on demand, while the results are open.

        Parameters
        ----------
        channel
            From 1. Default: the glutamate channel.
        curated
            Leave out the sources that are not `kept`.

        Returns
        -------
        xarray.Dataset
            `dff`, `dff_denoised`, `df_ls`, `df_denoised`, `events` and `f0` are (source, time) dask arrays.
            With drawn ROIs, `roi_f` and `roi_dff` are (roi, time). `time` is `experiment_times_s`. Along it
            lie `trial`, `trial_name`, `trial_time_s` and `discarded`; along `source`, its place and `snr`.
            Sources and trials are labelled with their numbers in the report and the tables, from 1.

        Examples
        --------
        >>> traces = path.to_xarray()
        >>> first_seconds = traces.dff.sel(source=3, time=slice(0, 5)).compute()
        >>> mean_by_trial = traces.dff.groupby("trial").mean().compute()
        """
        import xarray as xr

        index = self._channel_index(channel)
        sources = np.flatnonzero(self.kept) if curated else np.arange(self.n_sources)
        variables = {
            name: (("source", "time"), self._lazy(read, sources), {"units": units})
            for name, (read, units) in self._source_readers(index).items()
        }
        coords = self._time_coords() | self._source_coords(sources) | {"channel": index + 1}
        if len(self.roi_f):
            readers = {"roi_f": (self._reader(self.roi_f, index), "counts")}
            if len(self.roi_f0):
                readers["roi_dff"] = (lambda rows, frames: self.roi_dff(rows, frames, channel=index + 1), "1")
            for name, (read, units) in readers.items():
                variables[name] = (
                    ("roi", "time"),
                    self._lazy(read, np.arange(len(self.roi_f))),
                    {"units": units},
                )
            coords |= {"roi": self.roi_labels} if self.roi_labels else {}
        return xr.Dataset(
            variables, coords, {"path": self.number, "frame_rate_hz": self.frame_rate_hz or np.nan}
        )

    def registered_movie(self, trial: int, *, binned: bool = False) -> "xr.DataArray":
        """Return a trial's registered movie, which is read on demand and lies as `mean_image` does.

        Parameters
        ----------
        trial
            An index into `trials`, from 0.
        binned
            Open the smaller movie of `exports/movies`, in which runs of frames are averaged. Otherwise every
            frame is registered as it is read, from the raw files, unless the run has exported them all.

        Returns
        -------
        xarray.DataArray
            A float32 dask array of (time, channel, y, x) in raw counts. `time` is in seconds from the trial's
            start. NaN where nothing was seen, and in discarded frames. Channels are labelled from 1.

        Raises
        ------
        GluflowError
            There is no such trial, it failed, or the files that are needed are gone.

        Examples
        --------
        >>> movie = path.registered_movie(0)
        >>> before = movie.sel(channel=1, time=slice(0, 2)).mean("time").compute()
        """
        from gluflow.api.movies import labelled

        if not -len(self.trials) <= trial < len(self.trials):
            raise GluflowError(
                f"There is no trial {trial}: here they count from 0 to {len(self.trials) - 1}."
            )
        record = self.trials[trial]
        if record.failure:
            raise GluflowError(f"{record.name} has no registered movie. {record.failure}")
        movie = self._open_registered(range(len(self.trials))[trial], binned)
        times_s = self.trial_times_s[record.frames]
        if binned:  # each is timed by its first frame, so that dropped frames leave their gap
            rate_hz = self._trial_rates_hz[trial]
            firsts = np.arange(movie.shape[0]) * rate_hz / (movie.frame_rate_hz or np.nan)
            times_s = np.interp(firsts, np.arange(len(times_s)), times_s)
        return labelled(movie, times_s, record.name)

    @property
    def _folder(self) -> Path:
        return results.folder_of(Path(self._group.file.filename))

    def _open_registered(self, trial: int, binned: bool) -> Movie:
        from gluflow.assays.glutamate.steps.images import find_exported, open_from_raw

        record = self.trials[trial]
        if record.alignment_file is None or not self.details:
            raise GluflowError(f"The movies of {record.name} need the whole results folder of a gluflow run.")
        trial_id = record.alignment_file.name.removesuffix("_ALIGNMENTDATA.h5")
        if exported := find_exported(self._folder, trial_id, binned):
            return exported
        if binned:
            raise GluflowError(f"{self._folder} has no exports/movies. Run gluflow on these results again.")
        return open_from_raw(self._folder, trial_id)

    def _source_readers(self, index: int) -> dict[str, tuple[Callable, str]]:
        def dff(denoised: bool) -> Callable:
            return lambda rows, frames: self.dff(rows, frames, channel=index + 1, denoised=denoised)

        stored = {"df_ls": self.df_ls, "df_denoised": self.df_denoised, "events": self.events, "f0": self.f0}
        present = {name: traces for name, traces in stored.items() if len(traces) == self.n_sources}
        ratios = {"dff": "df_ls", "dff_denoised": "df_denoised"}
        readers = {name: (dff(of == "df_denoised"), "1") for name, of in ratios.items() if of in present}
        for name, traces in present.items():
            readers[name] = (self._reader(traces, index), "counts × frames" if name == "events" else "counts")
        return readers

    @staticmethod
    def _reader(traces: Any, index: int) -> Callable:
        return lambda rows, frames: traces[rows, index, frames]

    def _lazy(self, read: Callable[[np.ndarray, slice], np.ndarray], rows: np.ndarray) -> Any:
        import dask.array

        shape = (len(rows), self.n_frames)
        if not all(shape):
            return dask.array.zeros(shape)

        def read_block(block_info: dict) -> np.ndarray:
            own_rows, frames = (slice(*span) for span in block_info[None]["array-location"])
            return np.asarray(read(rows[own_rows], frames), float)

        n_rows = min(len(rows), CHUNK_SOURCES)
        chunks = dask.array.core.normalize_chunks((n_rows, CHUNK_VALUES // n_rows), shape)
        # Named here, because dask would otherwise try to hash the open file.
        name = f"traces-{uuid.uuid4().hex}"
        return dask.array.map_blocks(read_block, chunks=chunks, meta=np.empty((0, 0)), name=name)

    def _time_coords(self) -> dict[str, Any]:
        counts = self._frame_counts
        discarded = self.discarded if self.discarded.size else np.zeros(self.n_frames, bool)
        return {
            "time": ("time", self.experiment_times_s, {"units": "s"}),
            "trial": ("time", np.repeat(np.arange(1, len(counts) + 1), counts)),
            "trial_name": ("time", np.repeat(np.array([each.name for each in self.trials], object), counts)),
            "trial_time_s": ("time", self.trial_times_s, {"units": "s"}),
            "discarded": ("time", discarded),
        }

    def _source_coords(self, sources: np.ndarray) -> dict[str, Any]:
        y_px, x_px = self.coords_px.T
        columns = {"y_px": y_px, "x_px": x_px, "snr": self.snr}
        if size_um := self.details.get("pixel_size_um"):
            columns |= {"y_um": size_um * y_px, "x_um": size_um * x_px}
        if "reliability" in self.details:
            columns["reliability"] = self.details["reliability"]
        return {"source": sources + 1} | {
            name: ("source", values[sources]) for name, values in columns.items()
        }


def _was_curated(folder: Path) -> bool:
    from gluflow.config.parsing import read_yaml

    config = folder / "config.yaml"
    return config.is_file() and bool((read_yaml(config).get("export") or {}).get("curation"))


class Results(results.Results):  # noqa: D101
    __doc__ = results.Results.__doc__
    _path_type = ImagingPath

    if TYPE_CHECKING:
        paths: dict[int, ImagingPath]  # type: ignore[assignment]

        def path(self, number: int | None = None) -> ImagingPath: ...  # noqa: D102
