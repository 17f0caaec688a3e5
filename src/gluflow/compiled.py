"""How hot loops are compiled: cached, free of the GIL, and with arithmetic that may be vectorised."""

import numba

kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")

# For what kernels call. Compiled apart, it would exist in several differently rounded copies, and which of
# them ran would depend on whether the caller came from the cache.
part = numba.njit(inline="always", fastmath=True, error_model="numpy")
