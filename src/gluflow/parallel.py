"""Working side by side: threads that never change a number, and file locks between processes."""

import contextlib
import errno
import fcntl
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import IO, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


POLL_S = 0.02  # between tries of a lock: short beside any job


# Threads


def ordered_map(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Yield `work(item)` in the items' order, holding few results at once."""
    if threads <= 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def nested_map(
    work: Callable[[Item, int], Result], items: Sequence[Item], threads: int, most_at_once: float
) -> Iterator[Result]:
    """As `ordered_map`, for large items of which only so many fit in memory.

    `work` is also told how many of the threads are left for it to use within its item.
    """
    n_parallel = max(1, min(threads, len(items), int(most_at_once)))
    return ordered_map(lambda item: work(item, threads // n_parallel), items, n_parallel)


def spans(total: int, most: int, multiple: int = 1) -> list[slice]:
    """Cut `range(total)` into nearly equal slices of about `most` or fewer, which start at multiples.

    Examples
    --------
    >>> spans(10, 4)
    [slice(0, 3, None), slice(3, 6, None), slice(6, 10, None)]
    """
    n_units = math.ceil(total / multiple)  # a unit is `multiple` items, and is never split
    most_units = max(1, most // multiple)
    n_spans = max(1, math.ceil(n_units / most_units))
    first_units = [n_units * index // n_spans for index in range(n_spans + 1)]
    edges = [min(total, unit * multiple) for unit in first_units]
    return [slice(start, stop) for start, stop in pairwise(edges)]


# File locks. The system drops them when their holder dies; some cluster file systems have none.


def try_lock(file: IO[str], *, shared: bool = False) -> bool | None:
    """Whether the lock was got; None where the file system has no locks."""
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def await_lock(file: IO[str], timeout_s: float) -> bool:
    """Take the lock once it is free. False if another still holds it after that long."""
    deadline = time.monotonic() + timeout_s
    while try_lock(file) is False:
        if time.monotonic() > deadline:
            return False
        time.sleep(POLL_S)
    return True


@contextlib.contextmanager
def first_alone(marker: str, timeout_s: float) -> Iterator[None]:
    """Until some process has got through this block, let others wait for the one that is in it.

    It is for work that fills a cache. Waiting only saves effort, so whatever goes wrong, the block runs.
    """
    with contextlib.ExitStack() as stack:
        first = None
        with contextlib.suppress(OSError):
            file = stack.enter_context(open(marker, "a"))  # noqa: PTH123 (the science imports no pathlib)
            if not file.tell():  # an empty marker says that nobody has finished
                await_lock(file, timeout_s)
                first = file
        yield
        if first:
            with contextlib.suppress(OSError):
                first.truncate(1)  # lengthens the marker to one byte
