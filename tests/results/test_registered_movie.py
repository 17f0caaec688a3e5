"""The full-rate movie, from the real registration of a small simulated trial."""

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import gluflow
from gluflow.assays.glutamate.simulate.raster import write_recording
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.steps import images
from gluflow.config.root import Settings
from gluflow.steps.movie_trials import find_movie_trials
from gluflow.steps.outcomes import load_registration

from ..wiring import Setup, run_step
from .staged import Staged

SCENE = Scene(
    height=32,
    width=48,
    rate_hz=100,
    trials=1,
    frames=150,
    synapses=6,
    photons=200,
    channels=2,
    event_hz=0,
    depth_px=0,
    motion_px=2,
)
READERS = {
    "tif": tifffile.imread,
    "h5": lambda file: h5py.File(file)["data"][()],
    "zarr": lambda file: zarr.open(file)[:],
}


def job_for(folder, ending):
    settings = Settings(
        acquisition={"frame_rate_hz": 100, "channels": 2}, export={"registered_movie": ending}
    )
    return Setup(folder / "out", settings, tuple(find_movie_trials([folder / "raw"], settings)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("movie")
    write_recording(folder / "raw", SCENE)
    run_step("register", job_for(folder, None))
    return folder


@pytest.mark.parametrize("ending", READERS)
def test_every_frame_stands_still_on_the_canvas(folder, ending):
    job = run_step("export_movie", job_for(folder, ending))
    mean = load_registration(job).mean_image
    stored = READERS[ending](job.results / f"motion_correction/trial_001_REGISTERED_RAW.{ending}")
    assert stored.shape == ((150, *mean.shape) if ending == "zarr" else (300, *mean.shape[1:]))
    movie, raw = stored.reshape(150, *mean.shape)[:, 1], tifffile.imread(job.trial.files[0])[1::2]
    always_seen = np.isfinite(movie).all(axis=0)
    assert 0.1 < always_seen.mean() < 1
    assert np.corrcoef(movie[:, always_seen], mean[1][always_seen])[-1].min() > 0.98
    assert np.corrcoef(raw.reshape(150, -1)).min() < 0.7


def test_failed_trial_has_no_movie_but_its_job_ends(tmp_path):
    staged = Staged(tmp_path, n_frames=(100,), failures={0: "register"}).write()
    run_step("export_movie", staged.job(registered_movie="tif"))
    assert not list(tmp_path.rglob("*REGISTERED_RAW*"))


def test_binned_movie_is_averaged_further_to_keep_within_its_size(tmp_path, monkeypatch):
    staged = Staged(tmp_path, n_frames=(32,)).write()
    monkeypatch.setattr(images, "MAX_BINNED_BYTES", 3 * staged.mean_image.size * 4)
    run_step("export_binned_movies", staged.job())
    movie = gluflow.open_movie(tmp_path / "exports/movies/p1t1_binned.tif")
    own = tifffile.imread(tmp_path / "motion_correction/p1t1_REGISTERED_DOWNSAMPLED-8x.tif")
    np.testing.assert_allclose(movie, own.reshape(2, 2, *staged.mean_image.shape).mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(movie.time, [0, 16 / 200])
