"""How hot loops are compiled: cached, and free of the GIL."""

import hashlib
import inspect
import sys
import threading
import types
from collections.abc import Callable, Hashable
from functools import cache, wraps
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

from gluflow.parallel import first_alone

# How long to wait for another process that is compiling the same kernel. It may have been suspended.
COMPILE_WAIT_S = 10


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator like `numba.njit`, for a function that Python calls with positional arguments.

    Numba numbers a function's cached variants as they come, so two jobs that compile at once can swap
    them, and int16 pixels would then be read as uint16. Here each variant has a name of its own.
    """

    def decorate(function: Any) -> Callable[..., Any]:
        variants: dict[Hashable, Callable[..., Any]] = {}
        building = threading.Lock()

        @wraps(function)
        def call(*arguments: Any) -> Any:
            signature = _type_key(arguments)
            with building:
                if signature not in variants:
                    name = f"{function.__name__}_{_digest(repr((_sources(function.__module__), signature)))}"
                    variants[signature] = _build(function, name, arguments, options)
            return variants[signature](*arguments)

        return call

    return decorate


def _build(function: Any, name: str, arguments: tuple, options: dict[str, Any]) -> Callable[..., Any]:
    """Compile a copy for these arguments, or load what another job has compiled."""
    copy = types.FunctionType(function.__code__, function.__globals__)
    copy.__qualname__ = name
    variant = numba.njit(cache=True, nogil=True, **options)(copy)
    with first_alone(f"{variant.stats.cache_path}/{name}.done", COMPILE_WAIT_S):
        variant.compile(tuple(map(numba.typeof, arguments)))
    return variant


def _type_key(value: Any) -> Hashable:
    """Return all that decides an argument's type for numba, whose own `typeof` is slow."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        order = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype.str, value.ndim, order, flags.writeable, flags.aligned
    if isinstance(value, tuple):
        return type(value).__name__, *map(_type_key, value)
    return np.dtype(type(value)).str


@cache
def _sources(module_name: str) -> str:
    """Return a digest of a module, and of all from which it takes code that is compiled into its kernels."""
    module = sys.modules[module_name]
    compiled_in = (each for each in vars(module).values() if isinstance(each, Dispatcher | _Intrinsic))
    others = sorted({each.__module__ for each in compiled_in} - {module_name})
    return _digest(repr((inspect.getsource(module), *map(_sources, others))))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


# Arithmetic may be reordered, so that it is vectorised, and must meet no NaN.
kernel = compiled(fastmath=True, error_model="numpy")

# For what kernels call. Compiled apart, it would exist in several differently rounded copies, and which of
# them ran would depend on whether the caller came from the cache.
part = numba.njit(inline="always", fastmath=True, error_model="numpy")
