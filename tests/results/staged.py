"""An experiment's intermediate results, made up directly so that every value in the outputs is known."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import signal

from gluflow.assays.glutamate.report.preview import MAX_FRAME_PIXELS
from gluflow.assays.glutamate.sources import (
    TRACE_NAMES,
    FitTests,
    Indicator,
    Planted,
    RawMoments,
    Sources,
    TrialActivity,
)
from gluflow.config.root import Settings
from gluflow.io.movies.write import movie_writer
from gluflow.io.store import create_store, put_value, save_value
from gluflow.movie import Movie
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Detector, Excluded, Failure, Registration
from gluflow.report.packing import shrink

from .. import wiring
from ..wiring import Setup, paths

RATE_HZ, DECAY_S, SIDE, MARGIN = 200.0, 0.03, 9, 2
DISCARDED = slice(20, 24)
EVENT_DFF, NOISE_DFF = 0.8, 0.05
FADE = np.exp(-1 / (RATE_HZ * DECAY_S))
# Three synapses of each size; the smallest were missed.
PLANTED = Planted(
    dff=np.repeat([1.6, 0.8, 0.4, 0.2], 3),
    found=np.repeat([True, True, True, False], 3),
    recovered=np.repeat([1.0, 0.98, 0.9, np.nan], 3),
    sample_s=1.5,
)


def without_raw_files():
    """Staged trials have none, so a movie without time stamps stands in for them."""
    return mock.patch(
        "gluflow.steps.clock.open_trial_movie", return_value=Movie.from_array(np.zeros((1, 1, 1, 1)))
    )


def run_step(step, setup):
    with without_raw_files():
        return wiring.run_step(step, setup)


@dataclass
class Staged:
    """Source s releases every `period` frames from 40 + 7 s, on a baseline of 100 (s + 1) (channel + 1)."""

    folder: Path
    n_frames: tuple = (300, 260, 280)
    canvas: tuple = (30, 150)
    centres_px: np.ndarray = field(
        default_factory=lambda: np.array([[8, 20], [21, 50], [14, 101], [27, 148]])
    )
    n_channels: int = 2
    period: int = 90
    names: tuple = ()
    failures: dict = field(default_factory=dict)  # trial index: "register", "align" or "extract"
    path: int = 1

    def __post_init__(self):
        self.trials = tuple(map(self._trial, range(len(self.n_frames))))
        self.corners_px = self.centres_px.reshape(-1, 2) - SIDE // 2
        y, x = (self.corners_px.T[:, :, None] + np.arange(SIDE)).astype(float)
        along_y, along_x = (
            np.exp(-((np.arange(SIDE) - SIDE // 2) ** 2) / (2 * width**2)) * (places >= 0) * (places < size)
            for places, width, size in zip((y, x), (1.0, 1.5), self.canvas, strict=True)
        )
        patches = along_y[:, :, None] * along_x[:, None, :]
        self.footprints = (patches / patches.sum(axis=(1, 2), keepdims=True)).astype("f4")
        picture = 10 + 400 * sum(map(self.profile, range(len(patches))), np.zeros(self.canvas))
        self.mean_image = np.array([picture * (channel + 1) for channel in range(self.n_channels)])
        self.detector = Detector(*np.outer([5.0, 100.0, 16.0], np.arange(1, self.n_channels + 1)))

    def job(self, **export):
        return Setup(self.folder, Settings(export=export), self.trials)

    def profile(self, source):
        padded = np.zeros(np.add(self.canvas, 2 * SIDE), "f4")
        top, left = self.corners_px[source] + SIDE
        padded[top : top + SIDE, left : left + SIDE] = self.footprints[source]
        return padded[SIDE:-SIDE, SIDE:-SIDE]

    def shifts_px(self, index):
        frames = np.arange(self.n_frames[index])
        return np.column_stack([np.sin(frames / 30) + index, 2 * np.cos(frames / 50)])

    def excluded(self, index):
        flags = np.zeros(self.n_frames[index], np.uint8)
        flags[DISCARDED] = Excluded.MOTION
        return flags

    def global_f(self, index):
        return np.outer(np.arange(1, self.n_channels + 1), np.full(self.n_frames[index], 1000.0 + index))

    def traces(self, index):
        sources, frames = np.arange(len(self.footprints))[:, None, None], np.arange(self.n_frames[index])
        shape = (len(sources), self.n_channels, len(frames))
        f0 = np.broadcast_to(100 * (sources + 1) * np.arange(1, shape[1] + 1)[:, None], shape).astype("f4")
        first = 40 + 7 * sources % self.period
        events = (
            f0
            * np.float32(EVENT_DFF / (1 - FADE))
            * ((frames >= first) & ((frames - first) % self.period == 0))
        )
        denoised = signal.lfilter(np.float32([1 - FADE]), np.float32([1, -FADE]), events)
        measured = denoised + NOISE_DFF * f0 * np.random.default_rng(index).standard_normal(shape, "f4")
        for values in (measured, denoised, events):
            values[..., DISCARDED] = np.nan
        return dict(zip(TRACE_NAMES, (measured, denoised, events, f0), strict=True))

    def write(self):
        """Write the intermediates."""
        for index, trial in enumerate(self.trials):
            self._write_registration(index, trial)
            self._write_traces(index, trial)
        self.save(paths.ALIGNMENT, self._alignment())
        self.save(paths.SOURCES, self._sources())
        run_step("annotations", self.job())
        return self

    def save(self, pattern, value, index=0):
        save_value(self.folder / pattern.format(path=self.path, trial=self.trials[index].id), value)

    def finish(self, job=None):
        """Run every stage that follows the intermediates."""
        job = job or self.job()
        for trial in job.trials:
            run_step("alignment_data", replace(job, trials=(trial,)))
        for step in ("trial_table", "summarize", "export_tables", "report"):
            run_step(step, job)
        return self

    def _trial(self, index):
        name = self.names[index] if self.names else f"trial_{index + 1}"
        shape = (self.n_frames[index], self.n_channels, *(size - 2 * MARGIN for size in self.canvas))
        return Trial(
            f"p{self.path}t{index + 1}", name, (f"/data/day 1/{name}.tif",), shape, RATE_HZ, path=self.path
        )

    def registration(self, index):
        n_frames = self.n_frames[index]
        return Registration(
            rate_hz=RATE_HZ,
            shifts_px=self.shifts_px(index),
            excluded=self.excluded(index),
            brightness=np.ones(n_frames),
            origin_px=np.array([MARGIN, MARGIN]),
            mean_image=self.mean_image,
            coverage=np.ones(self.canvas),
            raw_mean_image=self.mean_image[:, MARGIN:-MARGIN, MARGIN:-MARGIN],
            bin_frames=8,
            rec_neg_err=np.linspace(0.1, 0.2, -(-n_frames // 8)),
            detector=self.detector,
            bidirectional_px=0.25,
            hot_pixels=np.zeros((0, 2)),
            saturated_share=0.0,
            precision_px=0.05,
        )

    def _write_registration(self, index, trial):
        if self.failures.get(index) == "register":
            self.save(paths.REGISTRATION, Failure("The file is cut off."), index)
            return
        self.save(paths.REGISTRATION, self.registration(index), index)
        movie = self.folder / "motion_correction" / f"{trial.id}_REGISTERED_DOWNSAMPLED-8x.tif"
        noise = np.random.default_rng(index).standard_normal((4, *self.mean_image.shape))
        with movie_writer(movie, noise.shape, RATE_HZ / 8) as append:
            append(self.mean_image + noise)

    def _write_traces(self, index, trial):
        if index in self.failures:
            self.save(paths.TRACES, Failure("Too few frames are left."), index)
            return
        activity = TrialActivity(
            shifts_px=self.shifts_px(index),
            excluded=self.excluded(index),
            global_f=self.global_f(index),
            snr=np.arange(len(self.footprints)) + 10.0 * index,
            profiles=self.footprints,
            mean_image=self.mean_image + index,
            activity_image=self.mean_image[0] - index,
            peaks_px=self.centres_px[: index + 1].astype(float),
        )
        with create_store(self.folder / paths.TRACES.format(trial=trial.id)) as store:
            put_value(store, activity)
            spans = np.array([[0, 30], [self.n_frames[index] - 30, self.n_frames[index]]]).clip(0)
            moved = [shrink(np.roll(self.mean_image[0], by, axis=0), MAX_FRAME_PIXELS)[0] for by in (0, -13)]
            put_value(store, RawMoments(spans, np.array(moved)), "raw_moments")
            for name, values in self.traces(index).items():
                chunks = (max(1, len(values)), self.n_channels, max(100, 2**20 // max(1, len(values))))
                store.put_array(name, values, np.minimum(chunks, max(values.shape)).tolist())

    def _alignment(self):
        reasons = {"register": "It was not registered.", "align": "It shows another field."}
        failures = [reasons.get(self.failures.get(index), "") for index in range(len(self.trials))]
        usable = np.where([bool(failure) for failure in failures], np.nan, 1.0)
        return Alignment(
            trial_ids=[trial.id for trial in self.trials],
            failures=failures,
            offsets_px=np.outer(usable, [0, 0]),
            correlations=0.98 * usable,
            origin_px=np.array([MARGIN, MARGIN]),
            mean_image=self.mean_image,
            coverage=np.ones(self.canvas),
            detector=self.detector,
        )

    def fit_tests(self):
        n_sources = len(self.footprints)
        return FitTests(
            misfit=np.full(n_sources, 0.01),
            reliability=np.linspace(0.9, 0.6, n_sources),
            agreement=np.full(n_sources, 0.97),
            drift_widths=np.full(n_sources, 0.1),
            noise_ratio=1.05,
            decay_s=DECAY_S,
        )

    def _sources(self):
        return Sources(
            peaks_px=self.centres_px + 0.25,
            corners_px=self.corners_px,
            footprints=self.footprints,
            scores=20.0 - np.arange(len(self.footprints)),
            threshold=5.0,
            activity_image=(self.mean_image[0] - 10) / 2,
            indicator=Indicator(DECAY_S, 0.0, 1.25),
            estimated=["decay_s"],
            tests=self.fit_tests(),
            planted=PLANTED,
        )
