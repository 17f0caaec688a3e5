"""How fast movies open and read, from the page cache: `python benchmarks/reading.py`."""

import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tifffile

from gluflow.io.movies import describe_movie, find_movies, open_movie

STRIPS, LARGE = (40_000, 48, 128), (600, 512, 512)


def cpu_seconds(work, repeats=3):
    """The least processor time of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def write_tiff(path, shape, **options):
    page = np.random.default_rng(0).poisson(20, shape[1:]).astype(np.int16)
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for _ in range(shape[0]):
            tiff.write(page, metadata=None, **options)


def write_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("data", shape, np.int16)
        for start in range(0, shape[0], 100):
            data[start : start + 100] = 20


def read_plainly(path):
    """The limit: the same bytes into a new array for each chunk."""
    with path.open("rb", buffering=0) as file:
        while file.readinto(np.empty(2**24, np.uint8)):
            pass


def report(name, path):
    movie = open_movie(path)
    opening = cpu_seconds(lambda: open_movie(path))
    reading = cpu_seconds(lambda: sum(len(frames) for _, frames in movie.chunks()))
    plain = cpu_seconds(lambda: read_plainly(path))
    pixels_gb, file_gb = np.prod(movie.shape) * movie.dtype.itemsize / 1e9, path.stat().st_size / 1e9
    print(
        f"| {name} | {1000 * opening:.1f} | {pixels_gb / reading:.2f} | {file_gb / plain:.2f} |", flush=True
    )
    path.unlink()


def main(folder):
    print("| Movie | Open (ms) | Read (GB/s) | Plain read of the file (GB/s) |\n|---|---|---|---|")
    cases = {
        "40,000 pages of 48×128, contiguous": (STRIPS, {"contiguous": True}),
        "40,000 pages of 48×128, spaced as ScanImage's": (STRIPS, {"description": "x" * 2000}),
        "600 pages of 512×512, spaced": (LARGE, {"description": "x" * 2000}),
        "4,000 pages of 48×128, deflated": ((4000, 48, 128), {"compression": "zlib"}),
    }
    for name, (shape, options) in cases.items():
        write_tiff(folder / "movie.tif", shape, **options)
        report(name, folder / "movie.tif")
    write_hdf5(folder / "movie.h5", STRIPS)
    report("40,000 frames of 48×128, HDF5", folder / "movie.h5")

    write_tiff(folder / "trial_0.tif", (1000, 48, 128), description="x" * 2000)
    for number in range(1, 2000):
        (folder / f"trial_{number}.tif").hardlink_to(folder / "trial_0.tif")
    planning = cpu_seconds(lambda: [describe_movie(each.files) for each in find_movies(folder)], repeats=1)
    print(f"\nFinding and opening 2,000 files of 1,000 pages: {planning:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
