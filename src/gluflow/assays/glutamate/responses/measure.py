"""From the traces of some sites to their amplitudes, calls and tests."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from gluflow.assays.glutamate.responses import amplitudes, locking
from gluflow.assays.glutamate.responses.amplitudes import Template, Traces
from gluflow.assays.glutamate.responses.stimuli import Stimuli

LOCKED_P_VALUE = 1e-3  # for movement, over all the ways in which it is sought


@dataclass(frozen=True)
class SiteResponses:
    """The responses of an imaging path's sources, or of its drawn ROIs. There may be no sites."""

    sites: np.ndarray  # the sources' or ROIs' indices
    dff: np.ndarray  # (sites, presentations), NaN where not measured
    noise_dff: np.ndarray  # likewise
    f0: np.ndarray  # likewise
    success: np.ndarray  # (sites, presentations) bool
    p_values: np.ndarray  # (sites, conditions) of being responsive

    @classmethod
    def join(cls, parts: list["SiteResponses"], stimuli: Stimuli) -> "SiteResponses":
        """Put several sets of sites one after the other."""
        none = np.zeros((0, len(stimuli)))
        parts = [
            cls(np.zeros(0, int), none, none, none, none > 0, np.zeros((0, len(stimuli.conditions)))),
            *parts,
        ]
        names = [each.name for each in fields(cls)]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


class Method(NamedTuple):
    """How the responses of one imaging path are measured."""

    stimuli: Stimuli
    onsets_s: np.ndarray  # on the clock of the traces
    period_s: float
    template: Template  # for lasting stimuli only its decay matters
    baseline_s: float  # of lasting stimuli
    success_sd: float

    @property
    def latency_s(self) -> float:
        """From a pulse to its response. A frame that is not scanned shows its middle, not its beginning."""
        return self.template.latency_s + (0 if self.template.scanned else self.period_s / 2)

    @property
    def windows(self) -> locking.Windows:
        """Where the test of responsiveness, and the response image, look."""
        if not self.stimuli.are_pulses:
            duration_s = max(float(np.median(self.stimuli.duration_s)), self.period_s)
            return locking.Windows(0, duration_s, -self.baseline_s - self.period_s, -self.period_s)
        # Within half an interval, no pulse's window is the next one's baseline.
        interval_s = amplitudes.shorter_gap_s(self.onsets_s, 0 * self.onsets_s)
        length_s = max(self.period_s, min(self.template.decay_s + self.template.rise_s, interval_s / 2))
        start_s = self.template.latency_s - self.template.scanned * self.period_s / 2
        rest_s = start_s - self.period_s / 2
        return locking.Windows(start_s, start_s + length_s, rest_s - length_s, rest_s)

    def quiet(self, times_s: np.ndarray) -> np.ndarray:
        """Say which frames hold neither a response nor its tail."""
        tail_s = max(self.template.latency_s, 0) + amplitudes.DECAYS_AFTER * self.template.decay_s
        if not self.stimuli.are_pulses and self.baseline_s:
            gap_s = amplitudes.shorter_gap_s(self.onsets_s, self.stimuli.duration_s)
            tail_s = min(max(tail_s, self.baseline_s), gap_s / 2)
        stops_s = self.onsets_s + self.stimuli.duration_s + tail_s
        return amplitudes.is_quiet(times_s, self.onsets_s - self.period_s, stops_s)

    def test(self, values: np.ndarray, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (traces, presentations) changes of traces, and their (traces, conditions) p-values."""
        moments_s = locking.random_moments_s(times_s, self.period_s, len(self.onsets_s))
        both = locking.window_changes(
            values, times_s, self.period_s, np.r_[self.onsets_s, moments_s], self.windows
        )
        changes, by_chance = np.split(both, [len(self.onsets_s)], axis=1)
        p_values = []
        for rows in self.stimuli.conditions.values():
            subsets = [np.searchsorted(rows, kind) for kind in self.stimuli.kinds(rows)]
            own = self._in_trials_of(rows, moments_s)
            p_values.append(locking.locking_p_values(changes[:, rows], by_chance[:, own], subsets))
        return changes, np.minimum(np.transpose(p_values) * self._n_latencies, 1)

    def _in_trials_of(self, rows: np.ndarray, moments_s: np.ndarray) -> np.ndarray:
        """Say which moments lie in the trials of these presentations: a drug changes the noise too."""
        starts_s = self.onsets_s - self.stimuli.onset_s
        distinct_s = np.unique(starts_s.round(6))
        return np.isin(
            np.searchsorted(distinct_s, moments_s, "right"),
            np.searchsorted(distinct_s, starts_s[rows] + 1e-5),
        )

    @property
    def _n_latencies(self) -> float:
        """How many windows the search for the latency chose among, each a chance of a false response."""
        if not self.stimuli.are_pulses:
            return 1
        earliest_s, latest_s = amplitudes.latency_range_s(self.onsets_s, self.period_s)
        return 1 + (latest_s - earliest_s) / (self.windows.stop_s - self.windows.start_s)


def measure_sites(traces: Traces, sites: np.ndarray, method: Method) -> SiteResponses:
    """Measure each site's response to each stimulus, and test whether it responds at all.

    Parameters
    ----------
    traces : Traces
    sites : (n_sites,) ndarray
        Their indices, which are only passed on.
    method : Method
    """
    if method.stimuli.are_pulses:
        measured = amplitudes.measure_pulses(traces, method.onsets_s, method.template)
    else:
        measured = amplitudes.measure_lasting(
            traces, method.onsets_s, method.stimuli.duration_s, method.baseline_s
        )
    success = measured.dff > method.success_sd * measured.noise_dff
    _, p_values = method.test(traces.df / traces.f0, traces.times_s)
    return SiteResponses(sites, *measured, success, p_values)


def locked_movement_px(shifts_px: np.ndarray, times_s: np.ndarray, method: Method) -> float:
    """Return how far the tissue moves with the stimuli, or 0 if no movement is locked to them.

    It may move one way with every stimulus, or with one kind, or only become restless.
    """
    steps_px = np.linalg.norm(np.diff(shifts_px, axis=0, prepend=np.nan), axis=1)
    courses_px = np.vstack([shifts_px.T, -shifts_px.T, steps_px])
    changes_px, p_values = method.test(courses_px, times_s)
    sizes_px = [0.0]
    for rows, own in zip(method.stimuli.conditions.values(), p_values.T, strict=True):
        is_locked = own < LOCKED_P_VALUE / p_values.size
        for kind in [rows, *method.stimuli.kinds(rows)]:
            sizes_px += amplitudes.known_mean(changes_px[is_locked][:, kind]).tolist()
    return float(np.nanmax(sizes_px))


@dataclass(frozen=True)
class PathResponses:
    """All that is measured in one imaging path, for the tables, the report and NWB."""

    stimuli: Stimuli
    template: Template
    baseline_s: float
    sources: SiteResponses
    rois: SiteResponses
    image: np.ndarray  # (y, x) in counts; see `response_image`
    dark_changes: np.ndarray
    movement_px: float  # the largest that is locked to the stimuli, or 0
