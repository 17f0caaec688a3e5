"""One clock: each frame's time in its trial, and each trial's start in the experiment."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.pipeline.trial import Trial
from gluflow.steps.movie_fields import open_trial_movie
from gluflow.steps.slap2_frames import frame_grid

# A given frame rate that differs by more from the stamps' is meant to correct them, and so replaces them.
STAMP_TOLERANCE = 0.01
WALL_CLOCK_STEP_S = 1.0  # some files date their start only to the second
UNDATED = datetime(1900, 1, 1)  # stands in for the zero of a line clock whose date is unknown

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrialClock:
    """When one trial's frames were taken.

    Attributes
    ----------
    times_s : (n_frames,) ndarray
        When each frame began, from the start of the trial's recording. Empty for an unreadable trial.
    period_s : float
        How long a frame lasts.
    started : datetime or None
        When the recording began, by the microscope's clock.
    triggers_s : dict of str to ndarray
        The triggers that the file records, by name, on the clock of `times_s`.
    offset_s : float
        How long after the recording's start this plane or field has its turn. `times_s` include it.
    """

    times_s: np.ndarray
    period_s: float = 0.0
    started: datetime | None = None
    triggers_s: dict[str, np.ndarray] = field(default_factory=dict)
    offset_s: float = 0.0

    @property
    def duration_s(self) -> float:
        """The time until the last frame, or the last volume, ends."""
        return float(self.times_s[-1] + self.period_s - self.offset_s) if len(self.times_s) else 0.0


@dataclass(frozen=True)
class Clock:
    """The trials of one imaging path on the experiment's clock.

    Attributes
    ----------
    trials : list of TrialClock
    starts_s : (n_trials,) ndarray
        When each trial began, from the start of the experiment's first recording.
    started : datetime or None
        When that was, by the microscope's clock.
    pauses_known : bool
        Whether `starts_s` is good to a frame. If not, the files date the trials only to the second, or not
        at all, in which case each trial starts where the one before ends.
    """

    trials: list[TrialClock]
    starts_s: np.ndarray
    started: datetime | None
    pauses_known: bool


def read_clocks(trials: Sequence[Trial], acquisition: AcquisitionSettings) -> dict[int, Clock]:
    """Read the time stamps of an experiment's files.

    Parameters
    ----------
    trials
        All of them, in order. Every imaging path has equally many.
    acquisition
        How the movies are to be read.

    Returns
    -------
    dict of int to Clock
        By imaging path. The paths share their zero.

    Examples
    --------
    >>> clock = read_clocks(trials, settings.acquisition)[1]
    >>> last_frame_s = clock.starts_s[-1] + clock.trials[-1].times_s[-1]
    """
    own = (
        _slap2_clocks(trials) if trials[0].is_slap2 else [_movie_clock(each, acquisition) for each in trials]
    )
    by_path: dict[int, list[TrialClock]] = {}
    for trial, clock in zip(trials, own, strict=True):
        by_path.setdefault(trial.path, []).append(clock)
    zero = min((clock.started for clock in own if clock.started), default=None)
    dated = {path: _dated_starts(clocks, zero) for path, clocks in by_path.items()}
    started = zero if zero and zero.year > UNDATED.year else None
    if all(starts_s is not None for starts_s in dated.values()):
        is_exact = len(trials) == len(by_path) or _are_dated_to_a_frame(trials, by_path)
        return {path: Clock(by_path[path], np.array(dated[path]), started, is_exact) for path in by_path}

    durations_s = np.max([[clock.duration_s for clock in clocks] for clocks in by_path.values()], axis=0)
    starts_s = np.r_[0, np.cumsum(durations_s[:-1])]
    return {path: Clock(clocks, starts_s, started, len(clocks) == 1) for path, clocks in by_path.items()}


def _are_dated_to_a_frame(trials: Sequence[Trial], by_path: dict[int, list[TrialClock]]) -> bool:
    if trials[0].is_slap2:  # an epoch has one line clock, and is itself dated only by its file's name
        return len({trial.details.get("epoch") for trial in trials}) == 1
    dated = [[(each.started, each) for each in clocks if each.started] for clocks in by_path.values()]
    overlap = any(
        (following - started).total_seconds() < clock.duration_s - clock.period_s
        for pairs in dated
        for (started, clock), (following, _) in pairwise(pairs)
    )
    return not overlap and any(started.microsecond for pairs in dated for started, _ in pairs)


def _dated_starts(clocks: list[TrialClock], zero: datetime | None) -> list[float] | None:
    """Return the trials' starts by their dates; None if one lacks its date, or they are out of order."""
    starts_s, end_s = [], 0.0
    for clock in clocks:
        if clock.started and zero:
            start_s = (clock.started - zero).total_seconds()
        elif len(clock.times_s):
            return None
        else:
            start_s = end_s
        if start_s < end_s - min(WALL_CLOCK_STEP_S, clock.duration_s / 2):
            return None
        starts_s.append(start_s if start_s > end_s - clock.period_s / 2 else end_s)
        end_s = starts_s[-1] + clock.duration_s
    return starts_s


def _movie_clock(trial: Trial, acquisition: AcquisitionSettings) -> TrialClock:
    if trial.problem or not trial.frame_rate_hz:
        return TrialClock(np.zeros(0))
    period_s = 1 / trial.frame_rate_hz
    offset_s = _offset_s(trial)
    even_s = offset_s + np.arange(trial.shape[0]) / trial.frame_rate_hz
    try:
        movie = open_trial_movie(trial, acquisition)
        stamps_s = movie.frame_times_s() if movie.frame_times_s else even_s
        triggers_s = movie.trigger_times_s() if movie.trigger_times_s else {}
    except TrialError as error:
        log.warning(
            "%s: its time stamps cannot be read, so its frames are spaced evenly: %s", trial.name, error
        )
        return TrialClock(even_s, period_s, offset_s=offset_s)

    steps_s = np.diff(stamps_s)
    if len(stamps_s) == len(even_s) > 1 and np.all(steps_s > 0):
        usual_s = float(np.median(steps_s))
        # The mean, without gaps, is right even where the stamps are rounded.
        usual_s = float(steps_s[steps_s < 1.75 * usual_s].mean())
        if acquisition.frame_rate_hz is None or abs(usual_s / period_s - 1) < STAMP_TOLERANCE:
            return TrialClock(stamps_s, usual_s, movie.started, triggers_s, offset_s)
    return TrialClock(even_s, period_s, movie.started, triggers_s, offset_s)


def _offset_s(trial: Trial) -> float:
    return trial.details.get("place", {}).get("time_offset_s") or 0.0


def _slap2_clocks(trials: Sequence[Trial]) -> list[TrialClock]:
    """Time the trials by the line clock, which the paths share. Each epoch's file names say when it began."""
    from gluflow.io.slap2.dat import find_meta, parse_name
    from gluflow.io.slap2.meta import read_clock_zero, read_meta
    from gluflow.io.slap2.recording import open_chunks

    plan_of = cache(read_meta)
    timed: dict[str, tuple[np.ndarray, float]] = {}
    zeros: dict[int, datetime | None] = {}  # when the line clock read zero, by epoch
    for trial in sorted(
        (each for each in trials if "grid" in each.details), key=lambda t: t.details["trial"]
    ):
        files = [Path(file) for file in trial.files if file.lower().endswith(".dat")]
        name, grid = parse_name(files[0]), frame_grid(trial)
        plan = plan_of(find_meta(name))
        lines = grid.start + (grid.first + np.arange(grid.n_frames)) * grid.step_lines
        # A trial begins with its first frame, or earlier by the lines that wait for the red light.
        n_waiting = trial.details["first_line"] - trial.details["first_line_original"]
        first_line = grid.start + grid.first * grid.step_lines - n_waiting
        recording = open_chunks(files, plan)
        known_line = min(round(first_line), recording.n_lines - 1)
        began_s = recording.clock_s(known_line) + (first_line - known_line) * plan.line_period_s
        timed[trial.id] = (lines - first_line) * plan.line_period_s, began_s
        if trial.details["epoch"] not in zeros:
            zero = name.started - timedelta(seconds=began_s) if name.started else read_clock_zero(plan.path)
            zeros[trial.details["epoch"]] = zero

    def clock_of(trial: Trial) -> TrialClock:
        if trial.id not in timed or not trial.frame_rate_hz:
            return TrialClock(np.zeros(0))
        (times_s, began_s), zero = timed[trial.id], zeros[trial.details["epoch"]]
        started, offset_s = (zero or UNDATED) + timedelta(seconds=began_s), _offset_s(trial)
        return TrialClock(times_s + offset_s, 1 / trial.frame_rate_hz, started, offset_s=offset_s)

    return list(map(clock_of, trials))
