"""What the assay knows of one cell, and Fura-2's calibration curve."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from gluflow.errors import GluflowError, plain
from gluflow.timecourses.kinetics import fit_exponential

Status = Literal["ok", "incomplete", "irregular", "extra_beats", "noisy", "failed", "excluded"]
Values = dict[str, float]
"""Parameters under CalTrack's names, with times in ms. One that is absent or NaN is missing."""

TIMES = ("CD", "CD90", "CD50", "CD10", "Ton", "Toff", "T10on", "T50on", "T90on", "T10off", "T50off", "T90off")
SHAPE = ("Baseline", "Fmax_F0", *TIMES, "tau", "fit_a", "fit_c", "fit_rsquare")
TRANSIENT = (*SHAPE, "t0", "tend", "CaAmplitude")
RHYTHM = ("BR", "BBdistance", "NPeriod", "BBdistance_eb", "NPeriod_eb", "Signal_to_Noise_Ratio")
PACING = ("missed_beats", "capture_percent", "alternans_ratio")  # ours, beyond CalTrack's

# The words by which notes name faults of rhythm, and by which the verdict groups the cells.
ALTERNANS = "alternans"
MISSED = "missed beats"
LOSS_OF_CAPTURE = "loss of capture"

MAX_RATIO = 50  # empirical: above any indicator's ratio, and far below raw fluorescence counts


@dataclass(frozen=True)
class Beat:
    """The samples `first` to `last` of a trace, both included, and why the average leaves them out."""

    first: int
    last: int
    values: Values = field(default_factory=dict)
    left_out: str = ""
    ead: bool | None = None
    dad: bool | None = None

    def of(self, trace: np.ndarray) -> np.ndarray:
        """The beat's samples; `first` is negative if the recording began within it."""
        return trace[max(self.first, 0) : self.last + 1]


@dataclass(frozen=True)
class Cell:
    """One trace and its analysis.

    `raw` is the whole trace as read. `trace` is the analysed window, calibrated and with `bleach` (empty
    without the correction) taken off. `values` belong to `average`, the mean of the beats not left out.
    """

    name: str
    raw: np.ndarray
    status: Status = "ok"
    reason: str = ""
    notes: tuple[str, ...] = ()
    trace: np.ndarray = field(default_factory=lambda: np.zeros(0))
    bleach: np.ndarray = field(default_factory=lambda: np.zeros(0))
    average: np.ndarray = field(default_factory=lambda: np.zeros(0))
    beats: tuple[Beat, ...] = ()
    values: Values = field(default_factory=dict)

    @property
    def is_measured(self) -> bool:
        """Whether it counts among the regular results."""
        return self.status in ("ok", "incomplete")

    @property
    def kept(self) -> list[Beat]:
        """The beats in the average."""
        return [beat for beat in self.beats if not beat.left_out]

    def across_beats(self) -> tuple[Values, Values]:
        """Each parameter's mean and sample SD over the kept beats that have it."""
        means: Values = {}
        sds: Values = {}
        for name in TRANSIENT:
            values = np.array([beat.values.get(name, np.nan) for beat in self.kept])
            values = values[np.isfinite(values)]
            if len(values) > 0:
                means[name] = float(values.mean())
            if len(values) > 1:
                sds[name] = float(values.std(ddof=1))
        return means, sds


@dataclass(frozen=True)
class Field:
    """The cells of one movie, sheet or MATLAB file. A movie has its mean `image`; `many` is multi cell."""

    name: str
    rate_hz: float
    many: bool
    cells: tuple[Cell, ...]
    unit: str = "AU"
    used: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    image: np.ndarray = field(default_factory=lambda: np.zeros(0))
    masks: tuple[tuple[np.ndarray, tuple[int, int]], ...] = ()  # each cell's patch and its corner


class Entry(NamedTuple):
    """A cell in an experiment: a name that no other has, and from 1 its field's number and its own."""

    name: str
    cell: Cell
    field: Field
    video: int
    number: int  # within the field
    order: int  # among all cells


def to_calcium(ratio: np.ndarray, curve: tuple[float, ...]) -> np.ndarray:
    """Convert ratios to µM, by CalTrack's (a, b, c) or by (Kd, Rmin, Rmax, beta); NaN beyond the curve.

    The second is the equation of Grynkiewicz, Poenie and Tsien (1985).
    """
    if len(curve) == 3:
        a, b, c = curve
        return b * np.where(ratio >= 0, ratio, np.nan) ** c - a
    kd, least, most, beta = curve
    return kd * beta * (ratio - least) / np.where(ratio < most, most - ratio, np.nan)


def describe_curve(curve: tuple[float, ...]) -> str:
    """The equation of `to_calcium`, with its numbers."""
    if len(curve) == 3:
        return f"[Ca] = {plain(-curve[0], 5)} + {plain(curve[1], 5)} × ratio^{plain(curve[2], 5)}"
    kd, least, most, beta = (plain(value, 5) for value in curve)
    return f"[Ca] = {kd} × {beta} × (ratio − {least}) / ({most} − ratio)"


def fit_curve(points: np.ndarray, source: str) -> tuple[float, float, float]:
    """Fit Fura-2's calibration curve, [Ca] = -a + b·ratio^c, by least squares.

    Parameters
    ----------
    points : (n_points, 2) ndarray
        [Ca] in µM, and the ratio measured at it.
    source : str
        Where the points come from, for the error message.

    Returns
    -------
    a, b, c : float

    Raises
    ------
    GluflowError
        Unless there are three different positive ratios, and [Ca] rises with them.
    """
    calcium, ratio = points[np.argsort(points[:, 1])].T
    if ratio[0] > 0 and len(set(ratio)) > 2:
        fit = fit_exponential(calcium, np.log(ratio))  # a power of the ratio is an exponential of its log
        amplitude = fit.amplitudes[0]
        power = fit.rates[0]
        if amplitude > 0 and power > 0:
            return -fit.offset, float(amplitude * np.exp(-power * fit.origin)), power
    raise GluflowError(f"No rising curve fits {source}. Give [Ca] in µM and three or more positive ratios.")
