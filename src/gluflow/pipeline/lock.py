"""One live run a results folder. The system drops the lock when its holder dies, so none is ever stale."""

import contextlib
import errno
import json
import os
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO

from gluflow.errors import GluflowError
from gluflow.parallel import await_lock, try_lock

LOCK = "work/run.lock"
JOBS_LOCK = "work/jobs.lock"  # shared by the jobs that are at work
RUN_ID = "work/run.id"
HEARTBEAT_S = 10
SILENCE_S = 60
STRAGGLER_WAIT_S = 5
LATENCY_S = 60  # for which a file that another node wrote may stay unseen; NFS caches for up to this long


class RunLock:
    """Held from construction to `release`.

    Some cluster file systems lock only within a node, or not at all, so the holder also keeps the file fresh.
    """

    def __init__(self, results: Path) -> None:
        (results / LOCK).parent.mkdir(parents=True, exist_ok=True)
        self._file = (results / LOCK).open("a+")
        if holder := _holder(self._file):
            self._file.close()
            raise GluflowError(
                f"Another run is working on {results} ({holder}). Wait for it or stop it, "
                "or use another --out folder."
            )
        self._file.truncate(0)
        json.dump({"host": os.uname().nodename, "pid": os.getpid()}, self._file)
        self._file.flush()
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def release(self) -> None:
        """Let the next run in."""
        if not self._released.is_set():
            self._released.set()
            self._file.truncate(0)
            self._file.close()

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_S):
            with contextlib.suppress(OSError, ValueError):
                os.utime(self._file.fileno())


def new_run_id() -> str:
    """Return an id that begins with the time, so that ids sort by age."""
    return f"{time.time():.6f}-{uuid.uuid4().hex}"


def read_run_id(results: Path) -> str:
    """Return the id of the latest run, or "" if there is none or it is from release 0.1."""
    with contextlib.suppress(OSError):
        text = (results / RUN_ID).read_text()
        return text if "-" in text else ""
    return ""


def run_started_s(results: Path) -> int:
    """Return when the latest run began, in whole seconds since 1970."""
    return int(read_run_id(results).partition(".")[0] or 0)


def await_true(condition: Callable[[], object], timeout_s: float) -> bool:
    """Wait for what another node has written to be seen here. False if it is not in that time."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.5)
    return True


def is_running(results: Path) -> bool:
    """Whether a live run holds the folder."""
    try:
        with (results / LOCK).open() as file:
            return bool(_holder(file, shared=True))
    except OSError:
        return False


def announce_job(results: Path) -> IO[str]:
    """Return an open file that, until it is closed, tells a later run that a job is at work here."""
    file = (results / JOBS_LOCK).open("a+")
    try_lock(file, shared=True)
    return file


def await_stragglers(results: Path) -> None:
    """Refuse to go on while jobs of a killed run still write here."""
    with (results / JOBS_LOCK).open("a+") as file:
        if not await_lock(file, STRAGGLER_WAIT_S):
            raise GluflowError(
                f"Jobs of an earlier run are still working on {results}. "
                "Run this again when they have ended: what they finish is kept."
            )


def _holder(file: IO[str], *, shared: bool = False) -> str:
    """Try for the lock, and describe whoever else has it."""
    got = try_lock(file, shared=shared)
    if got is False:
        time.sleep(0.05)  # `status` holds it for an instant
        got = try_lock(file, shared=shared)
    file.seek(0)
    try:
        owner = json.load(file)
    except ValueError:
        return "just starting" if got is False else ""
    who = f"process {owner['pid']} on {owner['host']}"
    if got is False:
        return who
    if owner["host"] == os.uname().nodename:
        return who if got is None and _is_alive(owner["pid"]) else ""
    fresh = time.time() - os.fstat(file.fileno()).st_mtime < SILENCE_S
    return f"{who}; if that has just died, try again in a minute" if fresh else ""


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return error.errno == errno.EPERM
    return True
