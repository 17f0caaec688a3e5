"""Peak memory of the mean of a 20 GB movie, through `gluflow.open_movie`.

    python benchmarks/lazy_movie.py [FOLDER]

Only the first and last frames are written, so most file systems give the movie next to no space.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

import gluflow

SHAPE = (40_000, 512, 512)

with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as folder:
    file = Path(folder) / "movie.tif"
    frames = tifffile.memmap(file, shape=SHAPE, dtype=np.uint16, bigtiff=True, metadata={"axes": "TYX"})
    frames[[0, -1]] = SHAPE[0] // 2
    del frames
    start = time.monotonic()
    mean = gluflow.open_movie(file, frame_rate_hz=30).mean("time").compute()
    np.testing.assert_allclose(mean, 1)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{file.stat().st_size / 1e9:.1f} GB in {time.monotonic() - start:.0f} s, with {peak_mb:.0f} MB")
