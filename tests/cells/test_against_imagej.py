import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from gluflow.assays.astrocyte.detection import choose_threshold, default_threshold, particles, smooth
from gluflow.io.annotations import read_annotations
from gluflow.rois.masks import rasterize

JAR = Path("/usr/share/java/ij.jar")


@pytest.fixture
def imagej():
    if not (JAR.exists() and shutil.which("javac")):
        pytest.skip("ImageJ (Debian's libij-java) or a JDK is not installed")

    def ask(files):
        command = ["java", "-Djava.awt.headless=true", "-XX:TieredStopAtLevel=1", "-cp", JAR]
        output = subprocess.check_output(
            [*command, Path(__file__).with_name("Oracle.java"), *files], text=True
        )
        return [list(map(float, line.split())) for line in output.splitlines()]

    return ask


def assert_agrees(file, theirs):
    frames = tifffile.imread(file)
    image = smooth(frames.reshape(-1, *frames.shape[-2:]).max(axis=0), frames.dtype)
    level = default_threshold(image, frames.dtype)
    assert level == pytest.approx(theirs[0], rel=1e-6), file
    found = particles(image >= level, (3, 400))
    assert [n for each in found for n in (each.count, np.dot([1000, 1], each.indices).sum())] == theirs[1:], (
        file
    )


def test_made_up_images_of_each_depth(imagej, tmp_path):
    rng, files = np.random.default_rng(0), [tmp_path / f"{n}.tif" for n in range(45)]
    for n, file in enumerate(files):
        image = np.abs(
            ndimage.gaussian_filter(rng.normal(size=(60, 70)), rng.uniform(0.7, 3))
        ) ** rng.uniform(1, 4)
        dtype, top = [("u1", 230), ("u2", rng.choice([90, 4000, 60000])), ("f4", 77.7)][n % 3]
        tifffile.imwrite(file, (image / image.max() * top + rng.uniform(0, 20)).astype(dtype))
    for file, theirs in zip(files, imagej(files), strict=True):
        assert_agrees(file, theirs)


def test_real_movies_and_the_roi_set(imagej, public_data, bench):
    files = sorted((public_data / "imaging/movies").rglob("*.tif"))
    shutil.copy(public_data / "imaging/movies/sima_example.tif", bench.raw)
    bench.run("astrocyte", registered=False)
    *movies, rois = imagej([*files, bench.folder / "sima_example/RoiSet.zip"])
    assert len(files) == 4
    for file, theirs in zip(files, movies, strict=True):
        assert_agrees(file, theirs)
        assert choose_threshold(tifffile.imread(file).max(axis=0), np.dtype("u2")).used == theirs[0]
    table = bench.table("rois.csv")
    assert bench.table("thresholds.csv")["used_lower"][0] == movies[-1][0]
    assert table["area_px"].tolist() == rois[::2]
    np.testing.assert_allclose((1000 * table["y"] + table["x"]) * table["area_px"], rois[1::2])


@pytest.mark.parametrize("size_um", [0.25, 1, 2])
def test_real_movies_are_cut_at_imagejs_threshold(public_data, bench, size_um):
    for file in (public_data / "imaging/movies").rglob("*.tif"):
        shutil.copy(file, bench.raw)
    bench.run("astrocyte", {"pixel_size_um": size_um}, registered=False)
    assert set(bench.table("thresholds.csv")["source"]) == {"default"}


@pytest.mark.parametrize(
    ("pattern", "rois"), [("fissa/*.tif", "fissa/rois.zip"), ("sima*.tif", "sima_example_rois.zip")]
)
def test_real_traces_are_plain_means(public_data, bench, pattern, rois):
    folder = public_data / "imaging/movies"
    files = [Path(shutil.copy(file, bench.raw)) for file in folder.glob(pattern)]
    shutil.copy(folder / rois, bench.rois)
    masks = [rasterize(drawing.geometry) for drawing in read_annotations(bench.rois)[0].drawings]
    assert sorted(each.count for each in masks) in ([20, 35], [198, 359])  # as ImageJ counts them
    expected = {
        f.stem: np.column_stack([tifffile.imread(f)[:, *m.indices].mean(axis=1) for m in masks])
        for f in files
    }
    bench.run("astrocyte", registered=False)
    for name, means in expected.items():
        np.testing.assert_allclose(bench.table(f"{name}/profiles_raw.csv").iloc[:, 2:], means, rtol=1e-14)
    bench.out = bench.out.with_name("second")
    bench.run("cell_traces", registered=False)
    for name, means in expected.items():
        np.testing.assert_allclose(bench.numbers(f"{name}_Traces.csv"), means, rtol=1e-14)
