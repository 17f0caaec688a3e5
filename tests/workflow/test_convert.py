import json

import h5py
import numpy as np
import pytest

from gluflow.config.giant_parameters import convert_parameters
from gluflow.config.loading import load_request
from gluflow.errors import GluflowError


def test_json_becomes_a_config_that_lists_what_has_no_counterpart(gluflow, tmp_path):
    parameters = {"ds_time": 1, "removeLines": 4, "frameRate": 0, "tau_s": 0.024, "VIF": 1.67, "odd": [1, 2]}
    (tmp_path / "p.json").write_text(json.dumps(parameters | {"photonScale": [], "sigma_px": 99}))
    said = gluflow("convert", tmp_path / "p.json", "--out", tmp_path / "config.yaml").stdout
    config = load_request([tmp_path / "config.yaml"]).config
    assert (config.registration.bin_frames, config.acquisition.flyback_lines) == (2, 4)
    assert (config.extraction.decay_s, config.acquisition.frame_rate_hz) == (0.024, None)
    assert [line.split()[3] for line in said.splitlines()[:-1]] == ["VIF", "odd", "sigma_px"]
    assert (
        "exists already" in gluflow("convert", tmp_path / "p.json", "--out", tmp_path / "config.yaml").stderr
    )


def test_a_trial_table_gives_both_of_its_structs_and_its_data(tmp_path):
    with h5py.File(tmp_path / "trial_table.h5", "w") as file:
        file["datadr"] = "/data/mouse 1"
        file["motion_correction/align_params/maxshift"] = [[40.0]]
        file["motion_correction/align_params/isReVolt"] = np.ones((1, 1), "i1")
        file["source_extraction/analysis_params/activityChannel"] = [[2.0]]
        file["source_extraction/analysis_params/peakth"] = [[8.0]]
    conversion = convert_parameters(tmp_path / "trial_table.h5")
    assert conversion.settings == {
        "data": "/data/mouse 1",
        "registration": {"max_shift_px": 40},
        "slap2": {"revolt": True},
        "extraction": {"activity_channel": 2},
    }
    assert conversion.left_out == ["peakth = 8.0: sources are accepted by `extraction.false_discovery_rate`"]


@pytest.mark.parametrize("text", ["tau_s = 3", "[1]", "{}", "[" * 100_000])
def test_what_is_no_struct_is_refused(tmp_path, text):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(GluflowError, match=r"p\.json"):
        convert_parameters(tmp_path / "p.json")
