"""Suite2p on TIFFs, in its own environment: `python run_suite2p.py RAW OUT RATE_HZ THRESHOLD [nonrigid]`.

It gets the settings under which it finds synapses, and is spared all that gluflow has no counterpart for.
"""

import sys
from unittest.mock import MagicMock

# Cellpose imports it but is never run here, and it would bring a CUDA build of PyTorch.
sys.modules.update(dict.fromkeys(["torchvision", "torchvision.transforms", "cellpose.models"], MagicMock()))

import suite2p  # noqa: E402

raw, out, rate_hz, threshold, *nonrigid = sys.argv[1:]
strip = float(rate_hz) > 200  # small, fast frames want larger batches
settings = suite2p.default_settings()
settings.update(torch_device="cpu", fs=float(rate_hz), tau=0.027, diameter=[4.0, 4.0])
settings["run"].update(do_regmetrics=False, do_deconvolution=False)
settings["registration"].update(
    nonrigid=bool(nonrigid), smooth_sigma_time=0, maxregshift=0.3, batch_size=500 if strip else 50
)
settings["detection"].update(threshold_scaling=float(threshold), soma_crop=False)
settings["detection"]["sparsery_settings"].update(spatial_scale=1, highpass_neuropil=9)
settings["extraction"].update(lam_percentile=0, neuropil_extract=False, allow_overlap=True)
suite2p.run_s2p(db={**suite2p.default_db(), "data_path": [raw], "save_path0": out}, settings=settings)
