"""File locks, which the system drops when their holder dies. Some cluster file systems have none."""

import contextlib
import errno
import fcntl
import time
from collections.abc import Iterator
from typing import IO

POLL_S = 0.02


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
