"""Progress within a job: the frames that it has read, which any long step does a chunk at a time."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

REPORT_S = 5.0

Source = TypeVar("Source", bound=Any)

_n_read = 0  # by this process, which does one job at a time
_counting = threading.Lock()


def counted(source: Source) -> Source:
    """Return a `Movie` or `Frames` whose reads count as the job's progress."""

    def read(start: int, stop: int) -> Any:
        global _n_read
        block = source.read(start, stop)
        with _counting:
            _n_read += stop - start
        return block

    return replace(source, read=read)


@contextlib.contextmanager
def reporting(report: Callable[[str], None], n_frames: int) -> Iterator[None]:
    """Every few seconds, say how far the block has got through trials of `n_frames` in all."""
    started_s, n_before, ended = time.monotonic(), _n_read, threading.Event()

    def watch() -> None:
        while not ended.wait(REPORT_S):
            with contextlib.suppress(OSError):  # a full disk is for the job itself to meet
                report(describe(_n_read - n_before, n_frames, time.monotonic() - started_s))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def describe(n_read: int, n_frames: int, seconds: float) -> str:
    """Put progress in words. How many passes a step makes depends on the data, so no end is promised."""
    elapsed = f"{int(seconds // 60)}:{int(seconds % 60):02d} min"
    if not n_read or not n_frames:
        return f"at work for {elapsed}"
    n_passes, frame = divmod(n_read - 1, n_frames)
    return f"pass {n_passes + 1}, {frame + 1:,} of {n_frames:,} frames read, after {elapsed}"
