"""A job's process: what it must settle before it imports numpy or numba, and how it runs as a fork."""

import contextlib
import ctypes
import gc
import hashlib
import importlib
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

BLAS_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "TIFFFILE_NUM_THREADS",
)
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


# What a job's process must settle before it imports numpy or numba.


def limit_libraries() -> None:
    """Leave the threads to the stages, whose results then cannot depend on their number."""
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    if "numpy" in sys.modules:  # too late for the variables
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
    # Each file has one writer, and HDF5's locks fail on many cluster file systems.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    if not os.environ.get("NUMBA_CACHE_DIR"):
        os.environ["NUMBA_CACHE_DIR"] = str(kernel_cache())
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's arrays back, only to fault them in for the next."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, 32 << 20)
        mallopt(M_TRIM_THRESHOLD, 128 << 20)


def kernel_cache() -> Path:
    """A folder for compiled kernels: the user's cache, else the results folder, never the installation.

    Each kind of processor has its own folder, or unlike nodes that compile at once could swap their code.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (may be homeless)
    try:
        folder = Path(home, "gluflow", "kernels", _processor_kind())
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path("work", "kernels", _processor_kind())
    return folder.absolute()


def _processor_kind() -> str:
    features = [os.uname().machine]
    if Path("/proc/cpuinfo").exists():
        with Path("/proc/cpuinfo").open() as lines:
            for line in lines:
                if not line.strip():
                    break
                features += [line] * line.startswith(("model", "flags", "Features", "CPU part"))
    return hashlib.sha256("".join(features).encode()).hexdigest()[:12]


def stage_module(name: str) -> str:
    """The module that a `Stage.module` stands for. Digests hold the short name, so modules can move."""
    owner, _, stage = name.partition(".")
    shared = {"shared": "steps", "calcium": "steps.calcium"}
    return f"gluflow.{shared.get(owner, f'assays.{owner}.stages')}.{stage}"


def preload(module: str) -> None:
    """Import a stage for the forks to come."""
    with contextlib.suppress(Exception):  # the job will meet the same error, and log it
        importlib.import_module(module)
        if "numba" in sys.modules:
            from numba.core.registry import cpu_target

            # Numba otherwise fills its registries on each process's first call of a kernel, cached or not.
            cpu_target.target_context.refresh()
    gc.freeze()  # or a fork's collector would copy every page that holds an object


def run_forked(work: Callable[[], bool], outputs: list[int]) -> int:
    """In a fork, do the work with its output sent to two descriptors, and return the exit status."""
    for output, number in zip(outputs, (1, 2), strict=True):
        os.dup2(output, number)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.enable()
    try:
        return int(not work())
    except BaseException:  # nothing may unwind into the parent's code
        sys.excepthook(*sys.exc_info())
        return 1
    finally:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
