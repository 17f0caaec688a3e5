"""Motion as a field: within frames, across the tissue and between trials."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gluflow.assays.glutamate.detection.archive import Archive, Segment
from gluflow.assays.glutamate.detection.choose import choose_sources
from gluflow.assays.glutamate.detection.evidence import gather_evidence, plan_grid
from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.simulate.raster import (
    Distortion,
    locate_truth,
    match_centres,
    score_motion,
    score_sources,
    turn_points,
    write_recording,
)
from gluflow.assays.glutamate.simulate.slap2 import Rig, write_experiment
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.traces.extract import Extractor
from gluflow.config.root import Settings
from gluflow.frames import Frames, Layout
from gluflow.movie import Movie
from gluflow.pipeline.trial import Trial
from gluflow.registration.align import align_trials
from gluflow.registration.apply import register_frames
from gluflow.registration.artefacts import corrected_as
from gluflow.registration.between_trials import inverted, rotation
from gluflow.registration.placed import PlacedTrial
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.trial import track_trial
from gluflow.registration.warp import PIECE_PX, Pieces, choose_degrees, terms_at
from gluflow.rois.masks import find_surface, place
from gluflow.rois.roi import Drawing, Ellipse, Sheet
from gluflow.rois.traces import measure_rois
from gluflow.steps.canvases import registered_canvas

SEED = 1
RIGID = Scene(
    height=48, width=80, rate_hz=100, trials=1, frames=1000, synapses=14, spacing_px=5, photons=12,
    motion_px=1.5, decay_s=0.04,
)  # fmt: skip
SCANNED = replace(RIGID, scanned=True, rate_hz=30, decay_s=0.1, event_hz=0.8, motion_px=4.5, photons=30)
DEFORMING = replace(RIGID, deform_px=0.8)
TURNED = replace(RIGID, trials=3, frames=600, turn_deg=5, depth_px=0.1)
WARPED = pytest.mark.parametrize("scene", [SCANNED, DEFORMING], ids=["scanned", "deforming"])
TURNED_TRIALS = pytest.mark.parametrize("index", [0, 2])


@pytest.fixture(scope="module")
def analyse(lab):
    """Run all the science on a scene in memory, once."""

    @cache
    def run(scene, nonrigid=None, threads=1):
        movies, truth = lab.record(scene, SEED)
        found = {
            str(index): lab.register(movie, scene.rate_hz, threads, nonrigid=nonrigid)
            for index, movie in enumerate(movies)
        }
        alignment = align_trials(list(found), found.get, RegistrationSettings(nonrigid=nonrigid))
        assert not any(alignment.failures)
        raw = [Frames.of_movie(Movie.from_array(movie), scene.rate_hz) for movie in movies]
        trials = [
            PlacedTrial(corrected_as(own, frames), own, alignment, name)
            for frames, (name, own) in zip(raw, found.items(), strict=True)
        ]
        sources, traces = extract(trials, threads)
        shifts_px = np.concatenate([trial.shifts_px for trial in trials])
        true_px = locate_truth(truth, shifts_px, alignment.origin_px)
        return SimpleNamespace(
            truth=truth,
            registrations=list(found.values()),
            alignment=alignment,
            trials=trials,
            peaks_px=sources.peaks_px,
            traces=traces,
            shifts_px=shifts_px,
            true_px=true_px,
            error_px=score_motion(truth, shifts_px),
            **score_sources(truth, true_px, sources.peaks_px, *traces[:2]),
        )

    return run


def extract(trials, threads):
    settings = ExtractionSettings()
    grid = plan_grid(trials[0].alignment, trials[0].frames.rate_hz, settings)
    parts = [part for trial in trials for part in gather_evidence(trial, grid, settings, threads)]
    archive = Archive(grid, [Segment.of(part) for part in parts], grid.lit, np.zeros_like(grid.lit))
    sources = choose_sources(archive, settings, threads)
    stretches = [part for trial in trials for part in Extractor(trial, sources, settings).stretches(threads)]
    return sources, np.concatenate([part.traces for part in stretches], axis=3)[:, :, 0]


def frames_of(scene, index):
    return slice(index * scene.frames, (index + 1) * scene.frames)


def test_simulated_lines_are_displaced_at_their_own_moment():
    scene = replace(RIGID, scanned=True, frames=10)
    centres_px = np.array([[-0.5, 0], [23.5, 0], [47.5, 0]])
    shifts_px = np.outer(np.arange(10), [0, 2.0])
    distortion = Distortion(scene, 0, centres_px, shifts_px, SEED)
    np.testing.assert_allclose(distortion.places_px(slice(4, 5))[0, :, 1], [7, 8, 9])
    np.testing.assert_allclose(distortion.mean_shifts_px(), shifts_px, atol=1e-9)


def test_simulated_deformation_has_its_size_and_no_mean():
    pixels = np.argwhere(np.ones((DEFORMING.height, DEFORMING.width)))
    distortion = Distortion(DEFORMING, 0, pixels, np.zeros((DEFORMING.frames, 2)), SEED)
    moved_px = distortion.places_px(slice(None, None, 5)) - pixels
    assert np.sqrt(np.mean(np.sum(moved_px**2, axis=2))) == pytest.approx(DEFORMING.deform_px, rel=0.1)
    np.testing.assert_allclose(moved_px.mean(axis=1), 0, atol=1e-9)


@pytest.mark.parametrize("field", [{"scanned": True}, {"deform_px": 1.0}, {"turn_deg": 2.0}])
def test_slap2_simulator_refuses_fields(field, tmp_path):
    with pytest.raises(ValueError, match=f"Only raster scans simulate {next(iter(field))}"):
        write_experiment(tmp_path, Scene(**field), Rig())


@WARPED
def test_a_field_is_found_and_recovers_the_synapses(analyse, scene):
    found, rigid = analyse(scene), analyse(scene, nonrigid=False)
    assert len(found.registrations[0].motion_field.modes)
    assert not len(rigid.registrations[0].motion_field.modes)
    assert found.error_px < 0.3
    assert found.f1 >= rigid.f1
    assert found.recovered > max(0.85, rigid.recovered - 0.005)


# At the margin: whether it happens depends on how the processor rounds.
KNOWN_LIMIT = pytest.mark.xfail(strict=False, reason="a squeezed branch in a corner can pass for two sources")


@pytest.mark.parametrize(
    "scene", [SCANNED, pytest.param(DEFORMING, marks=KNOWN_LIMIT)], ids=["scanned", "deforming"]
)
def test_a_field_leaves_hardly_a_false_source(analyse, scene):
    assert analyse(scene).f1 >= 0.95


def test_deformation_that_is_followed_gives_truer_traces(analyse):
    assert analyse(DEFORMING).recovered > analyse(DEFORMING, nonrigid=False).recovered


@pytest.mark.parametrize(
    "changes", [{"photons": 6}, {"photons": 12, "dendrites": 6}], ids=["sparse", "dense"]
)
def test_the_field_of_a_fast_scan_does_not_run_away(lab, changes):
    scene = replace(SCANNED, frames=400, motion_px=5, **changes)
    (movie,), truth = lab.record(scene, SEED)
    frames = Frames.of_movie(Movie.from_array(movie), scene.rate_hz)
    tracked = track_trial(frames, RegistrationSettings(), np.ones(scene.frames, bool))
    assert len(tracked.motion_field.modes)
    assert score_motion(truth, tracked.shifts_px) < 0.3


def test_another_field_is_not_bent_until_it_matches(lab, analyse):
    (movie,), _ = lab.record(replace(TURNED, trials=1), SEED + 1)
    registrations = [*analyse(TURNED).registrations, lab.register(movie, TURNED.rate_hz)]
    found = dict(zip("abcd", registrations, strict=True))
    alignment = align_trials(list(found), found.get, RegistrationSettings())
    assert [bool(reason) for reason in alignment.failures] == [False, False, False, True]


def test_a_scan_is_told_from_deformation(analyse):
    assert analyse(SCANNED).registrations[0].motion_field.scan_share == pytest.approx(1, abs=0.2)
    assert analyse(DEFORMING).registrations[0].motion_field.scan_share == 0


@pytest.mark.parametrize("scene", [SCANNED, DEFORMING, TURNED], ids=["scanned", "deforming", "turned"])
def test_motion_makes_no_source_in_silence(analyse, scene):
    assert analyse(replace(scene, event_hz=0)).found == 0


def test_a_rigid_recording_is_left_rigid_to_the_bit(analyse):
    scene = replace(TURNED, turn_deg=0)
    found, rigid = analyse(scene), analyse(scene, nonrigid=False)
    assert not any(len(each.motion_field.modes) for each in found.registrations)
    assert not found.alignment.bends.any()
    np.testing.assert_array_equal(found.shifts_px, rigid.shifts_px)
    np.testing.assert_array_equal(found.traces, rigid.traces)


def test_a_forced_field_does_no_harm(analyse):
    scene = replace(TURNED, turn_deg=0)
    forced, rigid = analyse(scene, nonrigid=True), analyse(scene, nonrigid=False)
    assert all(len(each.motion_field.modes) for each in forced.registrations)
    assert forced.error_px < rigid.error_px + 0.02
    assert forced.f1 >= rigid.f1
    assert forced.recovered > rigid.recovered - 0.01
    assert forced.amplitude == pytest.approx(rigid.amplitude, rel=0.03)


def test_turned_trials_give_each_synapse_once(analyse):
    found = analyse(TURNED)
    assert found.alignment.bends.any(axis=(1, 2)).tolist() == [True, False, True]
    assert found.f1 == 1
    assert found.position_px < 0.4


@TURNED_TRIALS
def test_a_turned_trial_has_the_amplitudes_of_the_unturned(analyse, index):
    found = analyse(TURNED)

    def amplitude(source, synapse, frames):
        df_ls, true = found.traces[0, source, frames], found.truth.df[synapse, frames]
        seen = np.isfinite(df_ls)
        return np.polyfit(true[seen], df_ls[seen], 1)[0]

    ratios = [
        amplitude(*pair, frames_of(TURNED, index)) / amplitude(*pair, frames_of(TURNED, 1))
        for pair in zip(*match_centres(found.peaks_px, found.true_px, 2), strict=True)
    ]
    assert np.median(ratios) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(ratios, 1, atol=0.25)


@TURNED_TRIALS
def test_an_roi_follows_its_synapse_in_a_turned_trial(analyse, index):
    found = analyse(TURNED)
    centres_px, trial = found.truth.centres_px, found.trials[index]
    moved_px = np.linalg.norm(turn_points(TURNED, index, centres_px) - centres_px, axis=1)
    synapse = moved_px.argmax()
    assert moved_px[synapse] > 2
    y, x = np.indices(trial.coverage.shape)
    disk = np.nonzero(np.hypot(y - found.true_px[synapse, 0], x - found.true_px[synapse, 1]) < 2)

    def measure(number):
        f = measure_rois(found.trials[number], [disk]).f[0, 0]
        seen = np.isfinite(f)
        return np.polyfit(found.truth.df[synapse, frames_of(TURNED, number)][seen], f[seen], 1)

    np.testing.assert_allclose(measure(index), measure(1), rtol=0.15)  # its response, and its light at rest


@TURNED_TRIALS
def test_an_roi_drawn_on_a_turned_raw_frame_lands_on_its_synapse(analyse, index):
    found, shape = analyse(TURNED), (TURNED.height, TURNED.width)
    usual_px = np.median(found.truth.shifts_px[frames_of(TURNED, index)], axis=0)
    drawn_px = turn_points(TURNED, index, found.truth.centres_px) + usual_px
    drawings = tuple(Drawing(str(each), "roi", "circle", Ellipse(each, (2, 2))) for each in drawn_px)
    sheet, trial = (
        Sheet("drawn", drawings, shape=shape),
        Trial(str(index), "", (), (TURNED.frames, 1, *shape)),
    )
    canvas = registered_canvas(trial, Settings(), found.registrations[index], found.alignment)
    placed = place(sheet, find_surface(sheet, canvas, "raw"), canvas.shape)
    # ROIs move by whole pixels, which alone costs up to 0.5 px.
    np.testing.assert_allclose([roi.geometry.center_px for roi in placed.rois], found.true_px, atol=0.8)


@WARPED
def test_registered_frames_are_sharper_and_steadier_with_the_field(analyse, scene):
    def measure(found):
        movie = register_frames(found.trials[0].frames, found.registrations[0], 0, scene.frames)[:, 0]
        # The same patches of tissue, whichever canvas they lie on.
        around_px = found.true_px[:, None] + np.argwhere(np.ones((5, 5))) - 2
        top_left = np.floor(around_px).astype(int)
        image = np.nansum(movie, axis=0) / np.maximum(np.isfinite(movie).sum(axis=0), 1)
        sharpness = ndimage.map_coordinates(-ndimage.laplace(image), found.true_px.T).mean()
        return sharpness, np.nanvar(movie[:, top_left[..., 0], top_left[..., 1]], axis=0).mean()

    sharpness, variance = measure(analyse(scene))
    rigid_sharpness, rigid_variance = measure(analyse(scene, nonrigid=False))
    assert sharpness > rigid_sharpness
    assert variance < rigid_variance


def test_threads_change_no_bit(analyse):
    scene = replace(TURNED, deform_px=0.6, scanned=True)
    one, three = analyse(scene), analyse(scene, threads=3)
    assert one.alignment.bends.any()
    for first, second in zip(one.registrations, three.registrations, strict=True):
        assert len(first.motion_field.modes)
        np.testing.assert_array_equal(first.motion_field.modes, second.motion_field.modes)
        np.testing.assert_array_equal(first.motion_field.courses, second.motion_field.courses)
        np.testing.assert_array_equal(first.mean_image, second.mean_image)
    np.testing.assert_array_equal(one.alignment.bends, three.alignment.bends)
    np.testing.assert_array_equal(one.shifts_px, three.shifts_px)
    np.testing.assert_array_equal(one.traces, three.traces)


SHAPES = st.tuples(st.integers(16, 100), st.integers(16, 200))
SEEDS = st.integers(0, 2**16)


@given(SHAPES, st.booleans())
def test_terms_are_bounded_and_only_the_first_shifts_the_field(shape, scanned):
    terms = terms_at(np.argwhere(np.ones(shape)), choose_degrees(shape, scanned=scanned), shape)
    np.testing.assert_array_equal(terms[:, 0], 1)
    assert np.abs(terms).max() <= 1
    np.testing.assert_allclose(terms[:, 1:].mean(axis=0), 0, atol=0.02)


@given(SHAPES, SEEDS)
def test_the_first_three_terms_are_affine_beyond_the_edges_too(shape, seed):
    points_px = np.random.default_rng(seed).uniform(-1, 2, (20, 2)) * shape
    y, x = ((2 * points_px + 1) / shape - 1).T
    terms = terms_at(points_px, choose_degrees(shape, scanned=False), shape)
    np.testing.assert_allclose(terms[:, :3], np.column_stack([np.ones(20), x, y]), atol=1e-5)


@given(SHAPES, SEEDS)
def test_pieces_hold_each_pixel_once_and_carry_an_affine_field_exactly(shape, seed):
    rng = np.random.default_rng(seed)
    mask, degrees = rng.random(shape) > 0.02, choose_degrees(shape, scanned=True)
    coefficients = np.zeros((2, len(degrees), 2))
    coefficients[:, :3] = rng.normal(0, 2, (2, 3, 2))
    warp = Pieces(Layout(mask), degrees).warp(coefficients)
    y, x, length, first = warp.runs.T
    assert length.max() <= PIECE_PX
    piece = np.repeat(np.arange(len(length)), length)
    along = np.arange(mask.sum()) - first[piece]
    np.testing.assert_array_equal(np.column_stack([y[piece], x[piece] + along]), np.argwhere(mask))
    from_middle = (along - (length[piece] - 1) / 2)[:, None]
    np.testing.assert_allclose(
        warp.middle_px.swapaxes(1, 2)[:, piece] + from_middle * warp.per_px.swapaxes(1, 2)[:, piece],
        terms_at(np.argwhere(mask), degrees, shape) @ coefficients,
        atol=1e-3,
    )


@given(SHAPES, st.floats(-5, 5), st.floats(0.97, 1.03))
def test_inverted_undoes_a_turn_and_zoom(shape, angle_deg, zoom):
    middle_px, matrix = (np.array(shape) - 1) / 2, zoom * rotation(angle_deg)
    offsets_px = np.moveaxis(np.indices(shape), 0, 2) - middle_px
    back_px = inverted(np.moveaxis(offsets_px @ matrix.T - offsets_px, 2, 0))
    true_px = offsets_px @ np.linalg.inv(matrix).T
    inside = np.all(np.abs(true_px) < middle_px - 1, axis=2)
    np.testing.assert_allclose(back_px[:, inside].T, (true_px - offsets_px)[inside], atol=0.02)


@pytest.fixture(scope="module")
def stored(gluflow, tmp_path_factory):
    """What h5py shows after a real run of three turned trials, and a fourth that is blank."""
    folder = tmp_path_factory.mktemp("turned")
    truth = write_recording(folder / "raw", TURNED, SEED)
    blank = np.zeros((TURNED.frames, TURNED.height, TURNED.width), np.int16)
    tifffile.imwrite(folder / "raw/trial_004.tif", blank, photometric="minisblack", metadata=None)
    rate = f"acquisition.frame_rate_hz={TURNED.rate_hz}"
    finished = gluflow("run", folder / "raw", "--set", rate, "--out", folder / "out", "--cores", 1)
    summary = folder / "out/source_extraction/experiment_summary.h5"
    assert summary.exists(), finished.stdout + finished.stderr
    own_images = []
    for name in sorted((folder / "out/motion_correction").glob("*_ALIGNMENTDATA.h5"))[:3]:
        with h5py.File(name) as file:
            own_images.append(np.squeeze(file["meanIM"][()]).T)
    # Transposed, arrays have MATLAB's sizes, in which the rows of a raster image run along x.
    with h5py.File(summary) as file:
        return SimpleNamespace(
            n_synapses=len(truth.centres_px),
            own_images=own_images,
            image=np.squeeze(file["Path1/visualizations/mean_im"][()]).T,
            coords=file["Path1/sources/spatial/coords"][1:],
            affine=file["Path1/frame_info/trial_alignment_affine"][()].T,
            displacement=file["Path1/frame_info/trial_alignment_displacement"][()].T,
        )


def test_stored_maps_have_giants_sizes_and_nan_for_a_failed_trial(stored):
    n_rows, n_columns = stored.image.shape
    assert n_rows > TURNED.width > n_columns
    assert stored.affine.shape == (4, 2, 3)
    assert (stored.displacement.shape, stored.displacement.dtype) == ((4, 2, n_rows, n_columns), np.float32)
    for maps in (stored.affine, stored.displacement):
        assert np.isfinite(maps[:3]).all()
        assert np.isnan(maps[3]).all()


@pytest.mark.parametrize("index", range(3))
def test_stored_maps_take_a_source_to_its_place_in_the_trials_own_image(stored, index):
    coords = stored.coords
    assert coords.shape == (2, stored.n_synapses)
    by_affine = stored.affine[index] @ np.vstack([coords, np.ones(coords.shape[1])])
    steps_px = [ndimage.map_coordinates(each, coords, order=1) for each in stored.displacement[index]]
    np.testing.assert_allclose(coords + steps_px, by_affine, atol=0.5)

    def patches(image, centres_px):
        around_px = np.indices((5, 5)).reshape(2, 1, -1) - 2
        return ndimage.map_coordinates(np.nan_to_num(image), centres_px[..., None] + around_px).ravel()

    common, own = patches(stored.image, coords), stored.own_images[index]
    nudges_px = 0.5 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])[..., None]
    for places_px in (by_affine, coords + steps_px):
        likeness = [np.corrcoef(common, patches(own, places_px + nudge))[0, 1] for nudge in nudges_px]
        assert likeness[0] > 0.98
        assert np.argmax(likeness) == 0
