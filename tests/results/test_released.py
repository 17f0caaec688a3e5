"""What gluflow 0.1.0 stored must keep opening. Never regenerate `format_1.zip`; add another beside it.

It holds the summaries and config of a simulated recording (two trials of 150 frames at 60 Hz and a blank
one, two synapses, one ROI, frames 3 and 4 excluded), and the resolved config of each other assay.
"""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal

import gluflow
from gluflow.config.loading import load_request
from gluflow.schema import flatten

TRUE_CENTRES_PX = [[8.79, 10.83], [11.35, 13.13]]
TRUE_PEAK_FRAMES = [158, 66]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), folder)
    return folder


@pytest.fixture
def results(stored):
    with gluflow.open_results(stored) as opened:
        yield opened


def test_the_summary_shows_what_was_simulated(results):
    path = results.path()
    assert [(trial.name, trial.frames, bool(trial.failure)) for trial in path.trials] == [
        ("trial_001", slice(0, 150), False),
        ("trial_002", slice(150, 300), False),
        ("trial_003", slice(300, 300), True),
    ]
    assert (path.frame_rate_hz, results.params["gluflow"]["format_version"]) == (60, 1)
    assert np.flatnonzero(path.discarded).tolist() == [2, 3, 152, 153]
    assert_allclose(path.coords_px - path.details["origin_px"], TRUE_CENTRES_PX, atol=0.75)
    assert np.nanargmax(path.dff(), axis=1).tolist() == TRUE_PEAK_FRAMES
    assert (path.roi_labels, path.roi_masks[0].sum()) == (["corner"], 12)


def test_every_array_of_the_summary_is_read_whole(stored, results):
    path = results.path()
    with h5py.File(stored / "source_extraction/experiment_summary.h5") as file:
        group = file["Path1"]
        for name, read in {
            "sources/temporal/dF_ls": path.df_ls,
            "sources/temporal/dF_denoised": path.df_denoised,
            "sources/temporal/events": path.events,
            "sources/temporal/F0": path.f0,
            "user_rois/F": path.roi_f,
            "user_rois/Fsvd": path.roi_f_svd,
            "global/F": path.global_f,
        }.items():
            assert_array_equal(read[:], group[name][:].T, strict=True)
        for name, read in {
            "sources/spatial/profiles": path.profiles,
            "user_rois/mask": path.roi_masks,
            "visualizations/mean_im": path.mean_image,
        }.items():
            assert_array_equal(read[:], np.moveaxis(group[name][:, :, 0], -1, 0), strict=True)
        assert_array_equal(path.activity_image, group["visualizations/act_im"][..., 0])
        assert_array_equal(path.snr, group["sources/temporal/SNR"][0])
        assert_array_equal(path.shifts_px.T, [group[f"frame_info/offline{axis}shifts"][0] for axis in "YX"])
        recorded = {*group["gluflow"], *group["gluflow/measured"]}
    assert recorded - set(path.details) == {"measured", "trial_names", "trial_failures"}
    assert [len(array) for array in path.per_trial.values()] == [3] * 6


@pytest.mark.parametrize("name", ["config", "cardiomyocyte", "synapse_plate", "astrocyte", "cell_traces"])
def test_every_stored_setting_is_loaded(stored, name):
    file = stored / f"{name}.yaml"
    written = flatten(yaml.safe_load(file.read_text()) | {"out": str(stored)})
    loaded = flatten(load_request([file]).experiments[""].model_dump(mode="json"))
    assert {setting: loaded[setting] for setting in written} == written


def test_the_manual_names_all_that_results_offer(results):
    manual = (Path(__file__).resolve().parents[2] / "docs/outputs.md").read_text(encoding="utf-8")
    section = manual.partition("## In Python")[2].partition("\n## ")[0]
    public = {name for item in (results, results.path()) for name in dir(item) if not name.startswith("_")}
    assert public - set(re.findall(r"`(\w+)", section)) == set()
