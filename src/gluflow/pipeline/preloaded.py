"""Local jobs as forks of one process that has already imported the libraries.

Importing numpy, numba and zarr takes longer than many jobs do. So `gluflow run` starts this module once, and
a rule's command only hands over its arguments and its log, through a socket in a private folder. Each job is
still a process of its own. Without the socket, as on a cluster, the command does the job itself.
"""

import contextlib
import gc
import importlib
import os
import select
import signal
import socket
import sys

from gluflow.pipeline.environment import preload, run_forked

SOCKET_VARIABLE = "GLUFLOW_PRELOADED"
MAX_MESSAGE_BYTES = 4096
REHEARSAL = "gluflow.assays.glutamate.stages.rehearsal"


def delegate(arguments: list[str]) -> int | None:
    """Have a fork do the job, and return its exit status. None if there is nothing to fork from."""
    if SOCKET_VARIABLE not in os.environ:
        return None
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        try:
            connection.connect(os.environ[SOCKET_VARIABLE])
            socket.send_fds(connection, [" ".join(arguments).encode()], [1, 2])
            started = connection.recv(1)
        except OSError:
            return None
        if not started:
            return None
        status = connection.recv(1)
    if not status:
        sys.stderr.write("The job's process was killed, perhaps for lack of memory.\n")
    return status[0] if status else 1


def serve(listener: socket.socket, modules: list[str]) -> None:
    """Fork for each job until standard input closes, and import `modules` whenever no job is waiting."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()  # imports make no garbage
    _load_common()
    preload(modules.pop(0))
    while True:
        ready, _, _ = select.select([listener, sys.stdin], [], [], 0 if modules else None)
        if sys.stdin in ready:
            break
        if ready:
            _fork_for(listener)
        elif (module := modules.pop(0)) == REHEARSAL:
            _rehearse()
        else:
            preload(module)
    with contextlib.suppress(ChildProcessError):
        while os.wait():
            pass


def _load_common() -> None:
    from gluflow.pipeline.environment import limit_libraries

    limit_libraries()
    from gluflow.config.root import Settings
    from gluflow.pipeline import execute  # noqa: F401

    Settings()  # builds the validators


def _rehearse() -> None:
    """In a fork, which ends with the run at the latest."""
    if os.fork() == 0:
        try:
            _die_when_readable(sys.stdin.fileno())
            importlib.import_module(REHEARSAL).rehearse()
        finally:
            os._exit(0)


def _fork_for(listener: socket.socket) -> None:
    connection, _ = listener.accept()
    if os.fork() == 0:
        try:
            listener.close()
            _work(connection)
        finally:
            os._exit(0)
    connection.close()
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _work(connection: socket.socket) -> None:
    from gluflow.pipeline.execute import main

    message, outputs, _, _ = socket.recv_fds(connection, MAX_MESSAGE_BYTES, 2)
    _die_when_readable(connection.fileno())  # Snakemake cancels a job by killing its command
    connection.send(b"\0")
    connection.send(bytes([run_forked(lambda: main(message.decode().split()) == 0, outputs)]))


def _die_when_readable(descriptor: int) -> None:
    """End this process as soon as the other end of a pipe or socket closes."""
    import threading

    def watch() -> None:
        select.select([descriptor], [], [])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
    os._exit(0)
