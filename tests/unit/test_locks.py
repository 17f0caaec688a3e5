"""Two opens of one file contend for its lock as two processes would."""

import threading

import pytest

from gluflow.parallel import first_alone, try_lock


def test_the_second_waits_for_the_first_and_later_ones_wait_for_nobody(tmp_path):
    marker, order = str(tmp_path / "marker"), []

    def second():
        with first_alone(marker, 600):
            order.append("second")

    with first_alone(marker, 600):
        waiting = threading.Thread(target=second)
        waiting.start()
        waiting.join(0.2)
        order.append("first")
    waiting.join()
    assert order == ["first", "second"]
    with first_alone(marker, 600), (tmp_path / "marker").open() as file:
        assert try_lock(file)


def test_a_first_that_fails_leaves_its_place_to_the_next(tmp_path):
    with pytest.raises(OSError, match="its own"), first_alone(str(tmp_path / "marker"), 600):
        raise OSError("its own")
    with first_alone(str(tmp_path / "marker"), 600), (tmp_path / "marker").open() as file:
        assert try_lock(file) is False


@pytest.mark.parametrize("name", ["held", "no/such/folder"])
def test_the_block_runs_though_the_holder_hangs_or_the_marker_cannot_be_made(tmp_path, name):
    ran = []
    with first_alone(str(tmp_path / "held"), 600), first_alone(str(tmp_path / name), 0.05):
        ran.append(name)
    assert ran == [name]
