"""The uneven light on which cells lie."""

import numpy as np


def lighting(image: np.ndarray, degree: int) -> np.ndarray:
    """A polynomial surface through the pixels that do not stand out from it."""
    step = 1 + max(image.shape) // 64
    y, x = (np.vander(np.linspace(-1, 1, size), degree + 1, increasing=True) for size in image.shape)
    i, j = np.nonzero(np.add.outer(range(degree + 1), range(degree + 1)) <= degree)
    terms = (y[::step, None, i] * x[None, ::step, j]).reshape(-1, len(i))
    values = image[::step, ::step].ravel()
    use = np.ones(len(values), bool)
    for _ in range(10):
        weights = np.linalg.lstsq(terms[use], values[use])[0]
        rest = values - terms @ weights
        use = rest <= max(np.quantile(rest, 0.3), 2 * np.median(np.abs(rest[use])))
    return (y[:, i] * weights) @ x[:, j].T
