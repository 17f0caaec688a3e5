"""Starting the process from which local jobs are forked; see `pipeline.preloaded`."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from gluflow.pipeline import preloaded
from gluflow.pipeline.environment import stage_module
from gluflow.pipeline.run import Run


@contextlib.contextmanager
def preloading(run: Run, cores: int) -> Iterator[None]:
    """Import the pending stages once for all jobs. Forking is safe on Linux only."""
    stages = (run.plans[place].stages[task.stage] for place, tasks in run.pending.items() for task in tasks)
    modules = list(dict.fromkeys(stage_module(stage["module"]) for stage in stages))
    if cores > 1 and stage_module("glutamate.choose") in modules:
        modules.append(preloaded.REHEARSAL)
    with contextlib.ExitStack() as stack:
        if modules and sys.platform == "linux" and preloaded.SOCKET_VARIABLE not in os.environ:
            with contextlib.suppress(OSError):  # as for a temporary folder too deep for a socket's name
                _start(modules, run.results, stack)
        yield


def _start(modules: list[str], results: Path, stack: contextlib.ExitStack) -> None:
    address = str(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gluflow-")), "socket"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen(1024)
        number = listener.fileno()
        command = [sys.executable, "-P", "-m", preloaded.__name__, str(number), *modules]
        stack.enter_context(subprocess.Popen(command, cwd=results, stdin=subprocess.PIPE, pass_fds=[number]))
    os.environ[preloaded.SOCKET_VARIABLE] = address
    stack.callback(os.environ.pop, preloaded.SOCKET_VARIABLE)
