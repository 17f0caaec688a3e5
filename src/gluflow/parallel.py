"""Working side by side: threads that never change a number, and file locks between processes."""

import contextlib
import errno
import fcntl
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


POLL_S = 0.02


# Threads that change the speed of a computation but never its result.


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


def spans(total: int, most: int, multiple: int = 1) -> list[slice]:
    """Cut `range(total)` into nearly equal slices of about `most` or fewer, starting at multiples."""
    units = -(-total // multiple)
    count = max(1, -(-units // max(1, most // multiple)))
    edges = [min(total, units * index // count * multiple) for index in range(count + 1)]
    return [slice(edges[index], edges[index + 1]) for index in range(count)]


# File locks, which the system drops when their holder dies. Some cluster file systems have none.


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
            if not file.tell():
                await_lock(file, timeout_s)
                first = file
        yield
        if first:
            with contextlib.suppress(OSError):
                first.truncate(1)
