"""The files as programs written for GIAnT see them: through h5py alone."""

import h5py
import numpy as np
import pytest

from gluflow.assays.glutamate.steps import summarize
from gluflow.io.store import save_value
from gluflow.registration.motion import Failure
from gluflow.rois.roi import Roi, RoiTraces

from ..wiring import paths, run_step
from .staged import DISCARDED, Staged

FRAMES = 580


def summary(staged, name="experiment_summary"):
    return h5py.File(staged.folder / "source_extraction" / f"{name}.h5")


def layout(group):
    found = {}
    group.visititems(
        lambda name, item: (
            found.update({name: (item.shape, item.dtype.str[1:])}) if hasattr(item, "shape") else None
        )
    )
    return {name: value for name, value in found.items() if not name.startswith("gluflow")}


def test_summary_has_matlab_shapes_and_types(finished):
    with summary(finished) as file:
        assert (file["row_major"][()].tolist(), file["row_major"].dtype) == ([[0]], "u1")
        assert layout(file["Path1"]) == {
            "frame_info/discard_frames": ((1, FRAMES), "i1"),
            "frame_info/frame_line_idxs": ((1, FRAMES), "i4"),
            "frame_info/offlineXshifts": ((1, FRAMES), "f8"),
            "frame_info/offlineYshifts": ((1, FRAMES), "f8"),
            "frame_info/trial_num_frames": ((1, 3), "i4"),
            "global/F": ((FRAMES, 2), "f8"),
            "sources/spatial/coords": ((3, 4), "f8"),
            "sources/spatial/profiles": ((30, 150, 1, 4), "f4"),
            "sources/temporal/SNR": ((1, 4), "f8"),
            **{
                f"sources/temporal/{name}": ((FRAMES, 2, 4), "f8")
                for name in ("F0", "dF_ls", "dF_denoised", "events")
            },
            "visualizations/act_im": ((30, 150, 1), "f8"),
            "visualizations/act_im_peaks": ((3, 4), "f8"),
            "visualizations/mean_im": ((30, 150, 1, 2), "f8"),
        }


def test_raster_coordinates_index_the_page_as_x_loc_then_y_loc(finished):
    with summary(finished) as file:
        coords, profiles = (
            file["Path1/sources/spatial/coords"][()],
            file["Path1/sources/spatial/profiles"][()],
        )
        np.testing.assert_allclose(coords[:, 1], [0, 50, 21], atol=1e-5)
        np.testing.assert_array_equal(file["Path1/visualizations/act_im_peaks"][:, 1], [0, 50.25, 21.25])
    for source in range(4):  # they straddle tiles, and the last overhangs the canvas
        np.testing.assert_array_equal(profiles[:, :, 0, source], finished.profile(source))


def test_usable_trials_are_stitched_in_order(finished):
    with summary(finished) as file:
        frames = file["Path1/frame_info"]
        assert frames["trial_num_frames"][0].tolist() == [300, 0, 280]
        assert frames["frame_line_idxs"][0].tolist() == [*range(1, 301), *range(1, 281)]
        assert np.flatnonzero(frames["discard_frames"][0]).tolist() == [20, 21, 22, 23, 320, 321, 322, 323]
        np.testing.assert_array_equal(frames["offlineYshifts"][0, 300:], finished.shifts_px(2)[:, 0])
        np.testing.assert_array_equal(frames["offlineXshifts"][0, :300], finished.shifts_px(0)[:, 1])
        for name, values in finished.traces(2).items():
            np.testing.assert_array_equal(file[f"Path1/sources/temporal/{name}"][300:].T, values)
        assert file["Path1/sources/temporal/SNR"][0].tolist() == [10, 11, 12, 13]
        assert file["Path1/global/F"][[0, 300]].tolist() == [[1000, 2000], [1002, 2004]]


def test_params_hold_the_values_used_under_giants_names(finished):
    with summary(finished) as file:
        params = {
            name: file[f"params/{name}"][0, 0]
            for name in ("activityChannel", "isSLAP2", "tau_s", "sigma_px", "analyzeHz", "photonScale")
        }
        assert list(params.values()) == [1, 0, 0.03, 1.25, 200, 100]
        assert file["params/gluflow/settings/extraction/false_discovery_rate"][0, 0] > 0
        assert file["params/gluflow/format_version"][0, 0] == 1


def test_failed_trial_is_nan_in_the_per_trial_summary(finished):
    with summary(finished, "per_trial_summary") as file:
        shapes = {name.split("per_trial_")[1]: shape for name, (shape, _) in layout(file["Path1"]).items()}
        assert shapes == {
            "coords": (3, 4, 3),
            "profiles": (30, 150, 1, 4, 3),
            "SNR": (4, 3),
            "act_im": (30, 150, 1, 3),
            "act_im_peaks": (3, 3, 3),
            "mean_im": (30, 150, 1, 2, 3),
            "num_peaks": (1, 3),
        }
        for name in layout(file["Path1"]).keys() - {"visualizations/per_trial_num_peaks"}:
            assert np.isnan(file["Path1"][name][..., 1]).all(), name
        assert file["Path1/visualizations/per_trial_num_peaks"][0].tolist() == [1, 0, 3]
        peaks = file["Path1/visualizations/per_trial_act_im_peaks"][..., 0].T
        np.testing.assert_array_equal(peaks, [[0, 20, 8], [np.nan] * 3, [np.nan] * 3])
        np.testing.assert_array_equal(
            file["Path1/sources/spatial/per_trial_profiles"][:, :, 0, 3, 2], finished.profile(3)
        )


def test_alignment_data(finished):
    with h5py.File(finished.folder / "motion_correction/p1t1_ALIGNMENTDATA.h5") as file:
        shifts = finished.shifts_px(0)
        np.testing.assert_array_equal(file["motionR"], shifts[:, :1])
        np.testing.assert_array_equal(file["motionC"], shifts[:, 1:])
        np.testing.assert_allclose(
            file["motionDSc"][[0, -1], 0], [shifts[:8, 1].mean(), shifts[296:, 1].mean()]
        )
        assert file["motionDSr"].shape == file["recNegErr"].shape == (38, 1)
        np.testing.assert_allclose(file["meanIM"][:, :, 1], finished.mean_image[1], rtol=1e-6)
        assert [file[name][0, 0] for name in ("frametime", "alignHz", "numChannels")] == [0.005, 25, 2]
    with h5py.File(finished.folder / "motion_correction/p1t2_ALIGNMENTDATA.h5") as file:
        assert file["registrationFailed"][0, 0] == 1
        assert file["gluflow/failure"].asstr()[0, 0] == "The file is cut off."


def test_trial_table_names_files_that_exist(finished):
    with h5py.File(finished.folder / "trial_table.h5") as file:
        assert file["datadr"].asstr()[0, 0] == "/data/day 1"
        assert file["filename"].asstr()[()].tolist() == [["trial_1.tif"], ["trial_2.tif"], ["trial_3.tif"]]
        assert (file["true_trial_ix"][:, 0].tolist(), file["epoch"].dtype) == ([1, 2, 3], "f8")
        assert file["motion_correction/registration_failed"][()].tolist() == [[0], [1], [0]]
        assert file["motion_correction/align_params/ds_time"][0, 0] == 3
        names = [
            file[f"motion_correction/{name}"].asstr()[:, 0].tolist() for name in ("fn_adata", "fn_reg_ds")
        ]
    exist = [[(finished.folder / "motion_correction" / name).is_file() for name in each] for each in names]
    assert exist == [[True, True, True], [True, False, True]]


def test_trial_table_names_the_full_rate_movies_of_usable_trials(tmp_path):
    staged = Staged(tmp_path, failures={0: "register"}).write()
    run_step("trial_table", staged.job(registered_movie="h5"))
    with h5py.File(tmp_path / "trial_table.h5") as file:
        assert file["motion_correction/fn_raw"].asstr()[:2, 0].tolist() == ["", "p1t2_REGISTERED_RAW.h5"]


@pytest.mark.parametrize("n_sources", [0, 4])
def test_roi_and_global_traces_do_not_need_sources(tmp_path, monkeypatch, n_sources):
    staged = Staged(tmp_path, centres_px=np.array([[8, 20]] * n_sources, int).reshape(-1, 2)).write()
    mask = np.zeros(staged.canvas, bool)
    mask[3:6, 40:120] = True
    monkeypatch.setattr(summarize, "load_rois", lambda *_: [Roi.from_mask("Söma", mask, "soma")])
    for index, count in enumerate(staged.n_frames):
        traces = np.full((1, 2, count), index + 1.0)
        staged.save(paths.ROI_TRACES, RoiTraces(traces, -traces), index)
    save_value(tmp_path / paths.ROI_TRACES.format(trial="p1t3"), Failure("It could not be read."))
    staged.finish()
    with summary(staged) as file:
        rois = file["Path1/user_rois"]
        assert ("sources" in file["Path1"]) == bool(n_sources)
        assert (rois["labels"].asstr()[()].tolist(), rois["mask"].dtype) == ([["Söma"]], "u1")
        np.testing.assert_array_equal(rois["mask"][:, :, 0, 0], mask)
        np.testing.assert_array_equal(rois["F"][[0, 300, 560], 1, 0], [1, 2, np.nan])
        assert rois["Fsvd"][DISCARDED.stop, 0, 0] == -1
        assert file["Path1/global/F"].shape == (840, 2)
    assert "trial_3 has no ROI traces: It could not be read." in (tmp_path / "report.html").read_text()
