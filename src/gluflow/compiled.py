"""How hot loops are compiled: cached, free of the GIL, and with arithmetic that may be vectorised."""

import numba

kernel = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
