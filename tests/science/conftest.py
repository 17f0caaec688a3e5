from types import SimpleNamespace

import numpy as np
import pytest

from gluflow.assays.glutamate.detection.archive import Archive, Segment
from gluflow.assays.glutamate.detection.choose import choose_sources
from gluflow.assays.glutamate.detection.evidence import gather_evidence, plan_grid
from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.simulate.raster import (
    locate_truth,
    match_centres,
    score_motion,
    score_sources,
    simulate_trials,
)
from gluflow.assays.glutamate.traces.extract import Extractor
from gluflow.frames import Frames
from gluflow.movie import Movie
from gluflow.registration.align import align_trials
from gluflow.registration.artefacts import corrected_as
from gluflow.registration.average import average_trial
from gluflow.registration.placed import PlacedTrial
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.trial import track_trial


def record(scene, seed=0):
    trials, truth = simulate_trials(scene, seed)
    return [np.concatenate(list(blocks)) for blocks in trials], truth


def register(movie, rate_hz, threads=1, allowed=None, **settings):
    frames, settings = Frames.of_movie(Movie.from_array(movie), rate_hz), RegistrationSettings(**settings)
    tracked = track_trial(
        frames, settings, np.ones(len(movie), bool) if allowed is None else allowed, threads
    )
    return average_trial(tracked, settings, threads=threads)


def place(movies, rate_hz, threads=1, **settings):
    found = {str(index): register(movie, rate_hz, threads, **settings) for index, movie in enumerate(movies)}
    alignment = align_trials(list(found), found.get, RegistrationSettings(**settings))
    raw = [Frames.of_movie(Movie.from_array(movie), rate_hz) for movie in movies]
    return [
        PlacedTrial(corrected_as(own, frames), own, alignment, name)
        for frames, (name, own) in zip(raw, found.items(), strict=True)
    ]


def analyse(movies, truth, rate_hz, threads=1, **settings):
    """Run all the science in memory, and score it unless `truth` is None."""
    trials, settings = place(movies, rate_hz, threads), ExtractionSettings(**settings)
    grid = plan_grid(trials[0].alignment, rate_hz, settings)
    parts = [part for trial in trials for part in gather_evidence(trial, grid, settings, threads)]
    archive = Archive(grid, [Segment.of(part) for part in parts], grid.lit, np.zeros_like(grid.lit))
    sources = choose_sources(archive, settings, threads)
    stretches = [part for trial in trials for part in Extractor(trial, sources, settings).stretches(threads)]
    traces = np.concatenate([part.traces for part in stretches], axis=3)
    result = SimpleNamespace(
        trials=trials,
        archive=archive,
        sources=sources,
        traces=traces,
        global_f=np.concatenate([part.global_f for part in stretches], axis=1),
        excluded=np.concatenate([trial.excluded for trial in trials]),
    )
    if truth is not None:
        shifts_px = np.concatenate([trial.shifts_px for trial in trials])
        result.true_px = locate_truth(truth, shifts_px, trials[0].alignment.origin_px)
        measured = traces[:2, :, settings.activity_channel - 1]
        result.figures = score_sources(truth, result.true_px, sources.peaks_px, *measured)
        result.figures["motion_px"] = score_motion(truth, shifts_px)
    return result


def study(scene, seed=1):
    """Record and analyse a scene. `found` and `true` index the sources and the synapses that match."""
    movies, truth = record(scene, seed)
    result = analyse(movies, truth, scene.rate_hz)
    result.truth = truth
    result.found, result.true = match_centres(result.sources.peaks_px, result.true_px, 1.5 * scene.width_px)
    return result


@pytest.fixture(scope="session")
def lab():
    """The steps above, for tests to call."""
    return SimpleNamespace(record=record, register=register, place=place, analyse=analyse, study=study)
