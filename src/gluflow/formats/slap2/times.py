"""When lines were recorded, as MATLAB serial dates in the microscope's local time."""

from datetime import datetime, timedelta

from gluflow.formats.slap2.epochs import Acquisition
from gluflow.formats.slap2.pairing import Stretch

DATENUM_1970 = 719529
DAY_S = 86400


def start_datenum(acquisition: Acquisition, stretch: Stretch) -> float | None:
    """Return when a stretch began: the time in the file name, plus the time on the line clock since then.

    Only where the name has no time, or the clock restarted, is the file's modification time taken as its end.
    """
    recording = stretch.recording
    origin = next((item.recording for item in acquisition.stretches if item.recording), None)
    if recording is None or origin is None:
        return None
    elapsed_s = recording.clock_s(stretch.start) - origin.clock_s(0)
    clock_runs_on = recording is origin or recording.clock_s(0) > origin.clock_s(origin.n_lines - 1)
    if acquisition.name.started and clock_runs_on:
        return _datenum(acquisition.name.started) + elapsed_s / DAY_S
    ended = datetime.fromtimestamp(recording.chunks[-1].path.stat().st_mtime)
    return _datenum(ended) - (recording.n_lines - stretch.start) * acquisition.plan.line_period_s / DAY_S


def _datenum(time: datetime) -> float:
    return DATENUM_1970 + (time - datetime(1970, 1, 1)) / timedelta(days=1)
