"""The later stages' kernels, called on made-up data so that they compile while registration's own do."""

import numpy as np

from gluflow.sources.choose import FIRST_GUESS, LEEWAY
from gluflow.sources.region import Region
from gluflow.sources.search import search_region
from gluflow.traces.denoise import denoise
from gluflow.values.frames import Layout

SIDE_PX, N_BINS = 7, 200


def rehearse() -> None:
    """Search one flashing spot, and denoise its trace. Only the kernel cache keeps anything of it."""
    values = np.random.default_rng(0).integers(-8, 9, (SIDE_PX, SIDE_PX, N_BINS), np.int8)
    values[2:-2, 2:-2, ::20] += 60
    everywhere, ones = np.ones((SIDE_PX, SIDE_PX), bool), np.ones(SIDE_PX**2)
    region = Region.of(
        Layout(everywhere), np.zeros(2, int), everywhere, values.reshape(-1, N_BINS), ones, ones
    )
    traces = search_region(region, np.ones(1, np.float32), FIRST_GUESS.width_px, LEEWAY, rounds=1).traces
    denoise(traces, np.ones_like(traces), np.ones((N_BINS, 1)), carry=0.5)
