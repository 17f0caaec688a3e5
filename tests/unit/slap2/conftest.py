import lzma

import numpy as np
import pytest

from gluflow.assays.glutamate.simulate.slap2_files import Scan, pack_cycles, pack_header, write_meta
from gluflow.io.slap2.frames import fading_windows


@pytest.fixture(scope="session")
def real_dat(public_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("real_slap2")
    for packed in (public_data / "imaging" / "slap2").glob("*.xz"):
        (folder / packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))
    return folder / "3DExampleScan.dat"


@pytest.fixture(scope="session")
def make_scan():
    """Four lines, one of them empty, on a 6 x 8 field. Pixel 9 is sampled twice a cycle."""

    def make(**options):
        lines = [np.array(ids, int) for ids in ([10, 9, 11], [], [18, 17], [9, 19, 27])]
        return Scan(**{"lines": lines, "field_shape": (6, 8), "line_period_s": 1e-4} | options)

    return make


@pytest.fixture(scope="session")
def write_dat():
    """Write so many seeded random cycles, or given samples, and its `.meta` if there is none."""

    def write(path, scan, cycles, start_s=5.0, online=None, append=False):
        shape = (cycles, scan.channels, sum(map(len, scan.lines)))
        samples = np.random.default_rng(0).integers(-50, 900, shape) if np.isscalar(cycles) else cycles
        before = path.read_bytes() if append else pack_header(scan, start_s)
        path.write_bytes(before + pack_cycles(scan, samples, start_s, online).tobytes())
        meta = path.with_name(path.stem.split("-")[0] + ".meta")
        if not meta.exists():
            write_meta(meta, scan)
        return samples

    return write


@pytest.fixture(scope="session")
def form_image():
    """One fading frame on the whole field, (channels, y, x) with NaN, and its freshness."""

    def form(former, centre, decay_lines):
        values, freshness = former.form(fading_windows(former.recording, np.array([centre]), decay_lines))
        shape = former.superpixels.field_shape
        images = np.zeros((len(former.channels) + 1, shape[0] * shape[1]), np.float32)
        images[:, former.superpixels.pixels] = np.vstack([values[0], freshness])
        images[:-1, images[-1] == 0] = np.nan
        return images[:-1].reshape(-1, *shape), images[-1].reshape(shape)

    return form


@pytest.fixture(scope="session")
def read_line():
    """One line's samples as stored, (channels, superpixels)."""

    def read(recording, line):
        chunk, first = next(recording.overlapping(line, line + 1))
        cycle, within = divmod(line - first, recording.cycle_lines)
        start, n = chunk.line_starts[within] + chunk.header_words, chunk.line_samples[within]
        words = chunk.map_cycles(cycle, cycle + 1)[0, start : start + n * recording.n_channels]
        return words.reshape(recording.n_channels, n)

    return read
