"""The later stages' kernels, called on made-up data so that they compile while registration's own do."""

import numpy as np

from gluflow.assays.glutamate.detection.choose import FIRST_GUESS, SHAPE_PRIOR_SD
from gluflow.assays.glutamate.detection.region import Region
from gluflow.assays.glutamate.detection.search import search_region
from gluflow.assays.glutamate.traces.denoise import Basis, denoise
from gluflow.frames import Layout

SIDE_PX, N_BINS = 7, 200


def rehearse() -> None:
    """Search one flashing spot, and denoise its trace. Only the kernel cache keeps anything of it."""
    values = np.random.default_rng(0).integers(-8, 9, (SIDE_PX, SIDE_PX, N_BINS), np.int8)
    values[2:-2, 2:-2, ::20] += 60
    everywhere, ones = np.ones((SIDE_PX, SIDE_PX), bool), np.ones(SIDE_PX**2)
    region = Region.of(
        Layout(everywhere), np.zeros(2, int), everywhere, values.reshape(-1, N_BINS), ones, ones
    )
    search_region(region, np.ones(1, np.float32), FIRST_GUESS.width_px, SHAPE_PRIOR_SD, rounds=1)
    traces, level = values[SIDE_PX // 2, :2].astype(np.float32), np.ones((N_BINS, 1))
    denoise(traces, np.ones_like(traces), Basis(level, 0 * level), np.ones(2), gamma=0.5)
