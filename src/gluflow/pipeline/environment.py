"""What a job's process must settle before it imports numpy or numba."""

import ctypes
import hashlib
import os
import sys
import tempfile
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


def limit_threads() -> None:
    """Leave the threads to the steps, whose results then cannot depend on their number."""
    was_limited = all(os.environ.get(name) == "1" for name in BLAS_VARIABLES)
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    if "numpy" in sys.modules and not was_limited:  # too late for the variables
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def limit_libraries() -> None:
    """Settle the libraries' threads, locks, caches and memory."""
    limit_threads()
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


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def user_cache() -> Path:
    """Return gluflow's folder in the user's cache. It may not exist, or be read-only."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (may be homeless)
    return Path(home, "gluflow")


def kernel_cache() -> Path:
    """A folder for compiled kernels: the user's cache, else the results folder, never the installation.

    Each kind of processor has its own folder, or unlike nodes that compile at once could swap their code.
    """
    try:
        folder = user_cache() / "kernels" / _processor_kind()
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
