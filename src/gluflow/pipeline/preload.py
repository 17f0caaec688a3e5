"""Only the fork server imports this module. It loads what the jobs would each load for themselves."""

import contextlib
import gc
import importlib
import os
import sys

gc.disable()  # imports make no garbage

from gluflow.config.root import Settings  # noqa: E402
from gluflow.pipeline.execute import PRELOAD_VARIABLE  # noqa: E402

Settings()  # builds the validators
for _module in os.environ.get(PRELOAD_VARIABLE, "").split():
    with contextlib.suppress(Exception):  # the job will meet the same error, and log it
        importlib.import_module(_module)
if "numba" in sys.modules:
    from numba.core.registry import cpu_target

    # Numba otherwise fills its registries on each process's first call of a kernel, cached or not.
    cpu_target.target_context.refresh()

gc.freeze()  # or a fork's collector would copy every page that holds an object
gc.enable()
