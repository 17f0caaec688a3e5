"""Matching the two paths' stretches of lines, trial by trial."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, islice, pairwise

from gluflow.formats.slap2.names import DatName
from gluflow.formats.slap2.recording import Recording

TOLERANCE_LINES = 2000  # by which the paths' lengths of one trial may differ
LOOK_AHEAD = 5


@dataclass(frozen=True)
class Stretch:
    """Lines `start` to `stop` of a recording. Without a recording it holds the place of an unusable file."""

    name: DatName
    recording: Recording | None
    start: int = 0
    stop: int = 0
    problem: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        """How many lines it spans."""
        return self.stop - self.start

    @property
    def is_continuous(self) -> bool:
        """Whether it comes from a recording that may be of any length."""
        return self.name.trial is None or self.name.cycle is not None


def split_at_pauses(name: DatName, recording: Recording) -> list[Stretch]:
    """Return a recording's unbroken stretches; there are several where a file failed to advance."""
    edges = [0, *recording.find_pauses(), recording.n_lines]
    return [Stretch(name, recording, *lines, warnings=recording.warnings) for lines in pairwise(edges)]


def pair_stretches(paths: dict[int, list[Stretch]]) -> Iterator[dict[int, Stretch]]:
    """Yield each trial's stretch on every path that has one. Each path's stretches are given in order."""
    queues = {path: deque(stretches) for path, stretches in paths.items()}
    # The TRIAL number that each path would have reached had it advanced with every trial.
    due = dict.fromkeys(paths, min(stretches[0].name.trial or 0 for stretches in paths.values()))
    while queues := {path: queue for path, queue in queues.items() if queue}:
        # A number beyond the one due means that files are missing on that path.
        ahead = {
            path: max(0, (queue[0].name.trial or 0) - due[path]) if queue[0].start == 0 else 0
            for path, queue in queues.items()
        }
        present = {path: queue for path, queue in queues.items() if ahead[path] == min(ahead.values())}
        for path, queue in queues.items():
            fresh = path in present and queue[0].start == 0
            due[path] = (queue[0].name.trial or 0) + 1 if fresh else due[path] + min(ahead.values()) + 1
        yield dict(zip(present, _take(list(present.values())), strict=True))


def _take(queues: list[deque[Stretch]]) -> list[Stretch]:
    """Take one trial off the front of the queues."""
    heads = [queue[0] for queue in queues]
    shortest, longest = min(head.length for head in heads), max(head.length for head in heads)
    spans_trials = shortest > 0 and longest - shortest >= TOLERANCE_LINES and _realign(*queues)
    for queue in queues:
        queue.popleft()
    trial = [replace(head, stop=head.start + shortest) for head in heads]
    if not shortest:
        return heads
    if longest - shortest < TOLERANCE_LINES:
        return trial
    if spans_trials:
        queue, head = max(zip(queues, heads, strict=True), key=lambda pair: pair[1].length)
        queue.appendleft(replace(head, start=head.start + shortest))
        return trial
    names = " and ".join(f"{head.name.file.name} ({head.length} lines)" for head in heads)
    continuous = heads[0].is_continuous
    outcome = "Both are used to the end of the shorter" if continuous else "Each is used to its own end"
    warning = f"{names} should be equally long. {outcome}; check whether one was cut off."
    return [replace(item, warnings=(*item.warnings, warning)) for item in (trial if continuous else heads)]


def _realign(first: deque[Stretch], second: deque[Stretch]) -> bool:
    """Say whether the paths' summed lengths meet again, as they do if a file holds several trials."""
    ends = [list(accumulate(item.length for item in islice(queue, LOOK_AHEAD))) for queue in (first, second)]
    # Equal counts that meet by chance are two cut-off files, not a file that failed to advance.
    meetings = [
        (i, j) for i, a in enumerate(ends[0]) for j, b in enumerate(ends[1]) if abs(a - b) < TOLERANCE_LINES
    ]
    cut_off = any(
        queue[0].recording and queue[0].recording.chunks[-1].spare_bytes for queue in (first, second)
    )
    return any(i != j or not cut_off for i, j in meetings)
