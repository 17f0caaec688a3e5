import json
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes

from gluflow.pipeline import compare
from gluflow.pipeline.compare import compare_arrays, compare_results


@pytest.fixture
def other(tiny_results, tmp_path):
    return shutil.copytree(tiny_results, tmp_path / "other")


def test_one_changed_number_is_found_unless_it_is_tolerated(gluflow, tiny_results, other):
    with h5py.File(other / "source_extraction/experiment_summary.h5", "r+") as file:
        baseline = file["Path1/sources/temporal/F0"]
        baseline[0, 0, 0] *= 1.0001
    found = gluflow("compare", tiny_results, other)
    assert found.returncode == 1 and "Path1/sources/temporal/F0 differs in 1 of" in found.stdout
    assert compare_results(tiny_results, other, tolerance=1e-3).differences == []


def test_every_kind_of_difference_is_reported(tiny_results, other):
    record = json.loads((other / "provenance.json").read_text())
    assert record["packages"]["numpy"] == np.__version__
    record["packages"]["numpy"] = "1.0"
    record["settings"]["extraction"]["decay_s"] = 0.5
    next(iter(record["inputs"].values()))["bytes"] += 1
    (other / "provenance.json").write_text(json.dumps(record))
    (other / "exports/events.csv").unlink()
    (other / "trial_table.h5").write_text("damaged")
    sources = other / "exports/sources.csv"
    sources.write_text(sources.read_text().replace(".", ".1", 1))
    found = compare_results(tiny_results, other).differences
    assert sorted(kind for kind, _ in found) == [
        "files",
        "inputs",
        "numbers",
        "numbers",
        "settings",
        "versions",
    ]
    assert ("settings", "extraction.decay_s: not set against 0.5") in found


def test_no_tolerance_hides_a_lost_value_or_lets_a_huge_one_hide_others():
    values = np.array([1.0, 2.0, np.nan, 1e12])
    assert compare_arrays(values, values.copy(), 0) == ""
    for changed in ([1, np.nan, np.nan, 1e12], [1, np.inf, np.nan, 1e12], [1, 3, np.nan, 1e12]):
        assert "differs in 1 of 4" in compare_arrays(values, np.array(changed), 0.01)


@given(array_shapes(min_dims=0, max_dims=4, min_side=0))
def test_blocks_cover_every_value_once(shape):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compare, "BLOCK_VALUES", 7)
        seen = np.zeros(shape)
        for block in compare._blocks(shape):
            seen[block] += 1
    assert (seen == 1).all()


def test_what_only_gluflow_records_is_compared_too(tiny_results, other):
    with h5py.File(other / "source_extraction/experiment_summary.h5", "r+") as file:
        file["Path1/gluflow/measured/rise_s"][0, 0] += 1
    ((_, found),) = compare_results(tiny_results, other).differences
    assert "gluflow/measured/rise_s differs" in found
