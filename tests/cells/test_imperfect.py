"""Waves, lasting responses, touching cells and faults of the recording: the right answer, or the cause."""

import json

import numpy as np
import pytest
from scipy import ndimage

from gluflow.assays.astrocyte.fronts import follow_front
from gluflow.movie import Movie
from gluflow.rois.roi import Pixels
from gluflow.timecourses.baselines import lasting_rise

Y, X = np.indices((64, 80))
T = np.arange(120)[:, None, None]


def disc(y, x, radius):
    return ndimage.gaussian_filter(1.0 * (np.hypot(Y - y, X - x) < radius), 0.7)


def event(start, tau=4):
    return (start <= T) * np.exp(-np.maximum(T - start, 0) / tau)


def filmed(light, *, drift_px=0, ceiling=4095):
    light = np.broadcast_to(light, (len(T), *Y.shape)) + 15
    if drift_px:
        light = [
            ndimage.shift(f, (0, drift_px * n / len(T)), order=1, mode="nearest") for n, f in enumerate(light)
        ]
    return np.minimum(100 + np.random.default_rng(1).poisson(light), ceiling).astype(np.uint16)


def verdict(bench):
    found = json.loads((bench.out / "verdict.json").read_text())
    return found["verdict"], " ".join(each["message"] for each in found["findings"])


RADIUS, ANGLE = np.hypot(Y - 32, X - 40), np.arctan2(Y - 32, X - 40)
SLANT = (X - 5) * np.cos(0.4) + (Y - 10) * np.sin(0.4)
PATHS = {  # each pixel's distance from the origin, by the shortest way within the shape
    "disc": np.where(RADIUS < 28, RADIUS, np.inf),
    "process": np.where(
        (abs((Y - 10) * np.cos(0.4) - (X - 5) * np.sin(0.4)) < 2.5) & (SLANT > 0), SLANT, np.inf
    ),
    "bent": np.where((abs(RADIUS - 24) < 2.5) & (ANGLE < 2), 21.5 * (ANGLE + np.pi), np.inf),
    "branches": np.where(
        np.minimum(abs(Y - 32), abs(X - 40)) < 2, np.maximum(abs(Y - 32), abs(X - 40)), np.inf
    ),
}


@pytest.mark.parametrize(("px_per_frame", "tau"), [(1.3, 1e9), (4, 3)], ids=["spreading", "pulse"])
@pytest.mark.parametrize("shape", PATHS)
def test_a_front_is_timed_along_its_shape(shape, px_per_frame, tau):
    since = T - 3 - np.minimum(PATHS[shape], 1e6) / px_per_frame
    frames = filmed(80 * np.clip(since, 0, 1) * np.exp(-np.maximum(since, 0) / tau))
    front = follow_front(Movie.from_array(frames[:, None]), Pixels.from_mask(Y >= 0), 140, 0.5)
    assert front.speed_um_per_frame == pytest.approx(px_per_frame / 2, rel=0.08)


def test_only_what_travels_is_a_wave(bench):
    soma = np.exp(-((Y - 45) ** 2 + (X - 20) ** 2) / 120)
    swelling = 250 * soma * (1 + np.exp(-(((T - 60) / 15) ** 2)))
    bench.movie(filmed(swelling + 300 * ((abs(Y - 10) < 4) & (X > 4) & (X < 2 * (T - 20)) & (T < 60))))
    bench.run("astrocyte", {"pixel_size_um": 0.5, "frame_rate_hz": 1})
    waves = bench.table("expanding.csv")
    assert waves[["signal", "speed_um_per_s"]].to_numpy().tolist() == [["ES_1", pytest.approx(1, rel=0.03)]]


@pytest.mark.parametrize("drift_px", [0, 5])
def test_bright_spots_are_no_microdomains_even_if_they_drift(bench, drift_px):
    spots = sum(disc(y, x, 3) for y in (12, 52) for x in (15, 40))
    active = disc(12, 62, 3) * (1 + event(30)) + disc(52, 62, 3) * (1 + event(70))
    bench.movie(filmed(200 * disc(32, 40, 9) + 150 * (spots + active), drift_px=drift_px))
    bench.run("astrocyte")
    domains = bench.table("rois.csv").query("kind == 'microdomain'")
    assert domains["peak_dff"].tolist() == pytest.approx([1, 1], abs=0.08)
    assert bench.table("expanding.csv").empty
    level, words = verdict(bench)
    assert "drifts or moves by 5 px" in words if drift_px else level == "good"


def test_microdomains_are_found_among_bright_processes(bench):
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=Y.shape), 1.5)
    spots = sum(100 * disc(y, x, 3) * event(x + y) for y in (8, 56) for x in (12, 35, 58))
    bench.movie(filmed(400 * disc(32, 40, 9) + 80 * (1 + 3 * grain).clip(0) + spots))
    bench.run("astrocyte")
    assert bench.table("rois.csv")["kind"].tolist().count("microdomain") == 6


def test_a_flash_hides_no_microdomain(bench):
    spots = sum(disc(12, x, 3) * (40 + 120 * event(x)) for x in (15, 40, 65))
    bench.movie(filmed(200 * disc(40, 40, 9) + spots + 400 * (T == 90)))
    bench.run("astrocyte")
    assert bench.table("rois.csv")["kind"].tolist().count("microdomain") == 3
    assert "flash lights up the background in frame 91" in verdict(bench)[1]


CELLS = [disc(y, x, 6) for y in (18, 46) for x in (20, 58)]
FIRING = sum(200 * cell * (1 + event(15 + 22 * n)) for n, cell in enumerate(CELLS))


def peaks(bench):
    return bench.numbers("m_restingFit_dfF0.csv").max(axis=0).tolist()


def test_a_flawless_movie_is_good(bench):
    bench.movie(filmed(FIRING))
    bench.run("cell_traces")
    assert (verdict(bench), peaks(bench)) == (("good", ""), pytest.approx([1] * 4, abs=0.04))
    bench.run("cell_traces", baseline="linear")
    assert "depends on the baseline" in verdict(bench)[1]


@pytest.mark.parametrize("assay", ["cell_traces", "astrocyte"])
@pytest.mark.parametrize(("start", "tau"), [(10, 1e9), (80, 1e9), (30, 100)])
def test_a_sustained_response_stays_sustained(bench, assay, start, tau):
    bench.movie(filmed(200 * disc(32, 40, 9) * (1 + event(start, tau))))
    bench.run(assay)
    name = "m_restingFit_dfF0.csv"
    dff = bench.numbers(name)[:, 0] if assay == "cell_traces" else bench.table("m/profiles_dff.csv")["Soma_1"]
    np.testing.assert_allclose(dff, event(start, tau).ravel(), atol=0.04)
    assert verdict(bench) == ("good", "")


def test_transients_and_noise_never_move_the_resting_level():
    rng = np.random.default_rng(0)
    for sd in rng.uniform(1, 30, 200):
        bursts = sum(event(start) for start in rng.uniform(0, 120, 4)).ravel()
        rise = lasting_rise(100 * (1 + bursts) + rng.normal(0, sd, 120))
        assert not rise or (bursts[-20:].mean() > 0.2 and abs(rise.level - 100) < 3 + sd / 2)


@pytest.mark.parametrize(
    ("gap_px", "amplitude"), [(11, 1), (8, 1), (8, 0)], ids=["neck", "no neck", "one silent"]
)
def test_touching_cells_are_parted(bench, gap_px, amplitude):
    first, second = disc(32, 30, 6) * (30 + gap_px / 2 > X), disc(32, 30 + gap_px, 6) * (30 + gap_px / 2 <= X)
    bench.movie(filmed(200 * (first * (1 + event(20)) + second * (1 + amplitude * event(70)))))
    bench.run("cell_traces")
    assert peaks(bench) == pytest.approx([1, amplitude], abs=0.1)
    assert "Touching cells were parted" in bench.report


@pytest.mark.parametrize(
    ("frames", "settings", "words"),
    [
        (lambda: filmed(FIRING, drift_px=6), {"registered": False}, "This motion was not corrected"),
        (lambda: filmed(FIRING * 15), {}, "saturated (at 4,095)"),
        (lambda: filmed(FIRING), {"background": 0}, "offset is about"),
        (lambda: filmed(FIRING + 400 * np.exp(-((Y - 18) ** 2 + (X - 20) ** 2) / 1500)), {}, "is uneven"),
        (lambda: filmed((FIRING + 60) * np.exp(-T / 200)), {}, "background changes"),
        (lambda: filmed(200 * sum(CELLS) * (1 + T / 200)), {}, "climbs throughout"),
        (lambda: filmed(200 * sum(CELLS) * (1 + event(40, 1e9)) * np.exp(-T / 300)), {}, "and bleaching"),
        (lambda: filmed(200 * sum(CELLS) * (1 + event(40, 1e9) / 2) * np.exp(-T / 150)), {}, "and bleaching"),
    ],
)
def test_faults_are_named(bench, frames, settings, words):
    bench.movie(frames())
    bench.run("cell_traces", **settings)
    assert words in verdict(bench)[1]


def test_drift_is_undone(bench):
    bench.movie(filmed(FIRING, drift_px=6))
    bench.run("cell_traces")
    assert peaks(bench) == pytest.approx([1] * 4, abs=0.05)
