"""Asking SLURM whether a request is possible, and what an earlier run has left in the queue."""

import contextlib
import getpass
import hashlib
import logging
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from gluflow.config.sections import ClusterSettings
from gluflow.errors import GluflowError
from gluflow.pipeline.site import Site

ANSWER_S = 60
CANCEL_WAIT_S = 180
CONTROLLER_MEMORY_MB = 2000
LONGEST_POLL_S = 200  # the plugin's pause between questions grows to 180 s
# squeue shows a preempted job as PREEMPTED only if it is not requeued.
_UNRECOGNISED = {"sacct": "CANCELLED by [0-9]*", "squeue": "PREEMPTED"}

log = logging.getLogger(__name__)


def preflight(cluster: ClusterSettings, results: Path, site: Site | None = None) -> ClusterSettings:
    """Name what would make submissions fail. Return the settings with caps that the partition can meet."""
    for program in ("sbatch", "squeue", "sinfo"):
        if not shutil.which(program):
            raise GluflowError(
                f"`{program}` was not found, so this is no SLURM login node. Log in to the cluster "
                "(some need `module load slurm`), or leave out `--profile slurm` to run here."
            )
    if re.search(r"[%\\\n]", str(results.resolve())):
        raise GluflowError(f"SLURM cannot write logs below {results}. Choose an --out without % or \\ in it.")
    site = site or Site()
    if not site.can_be_checked:
        return cluster
    limits = _partition_limits(cluster.partition)
    _check_account(cluster.account)
    trial = ["sbatch", "--test-only", *_where(cluster, site), "--time=1", "--mem=200", "--wrap=true"]
    ask(trial, "Check `cluster.account`, `cluster.partition` and `cluster.qos`, or the profile's resources.")
    return cluster.model_copy(
        update={name: min(most, getattr(cluster, name)) for name, most in limits.items()}
    )


def plugin_options(results: Path, stack: contextlib.ExitStack) -> list[str]:
    """Return the SLURM plugin's options for a run. `stack` must stay open for as long as the run lasts."""
    # The job name is how a later run finds the jobs of a killed one.
    options = ["--slurm-jobname-prefix", job_prefix(results), "--slurm-logdir", str(results / "logs/slurm")]
    if shutil.which("sacct") and _remembered_s() < LONGEST_POLL_S:
        options += ["--slurm-status-command", "sacct"]
    _reword_states(stack)
    return options


def _remembered_s() -> float:
    """Return for how long squeue lists a job that has ended; 0 if that is unknown."""
    try:
        found = re.search(r"MinJobAge\s*=\s*(\d+)", ask(["scontrol", "show", "config"]))
    except (GluflowError, OSError):
        return 0
    return (int(found[1]) or math.inf) if found else 0  # SLURM's own 0 means for ever


def _reword_states(stack: contextlib.ExitStack) -> None:
    """Put filters before the status commands, for the plugin waits for ever on two final states."""
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gluflow-"))
    for name, state in _UNRECOGNISED.items():
        if program := shutil.which(name):
            rewording = shlex.quote(rf"s/^\([0-9_]*\)|{state}$/\1|CANCELLED/")
            script = Path(folder, name)
            script.write_text(
                f'#!/bin/bash\nset -o pipefail\n{shlex.quote(program)} "$@" | sed {rewording}\n'
            )
            script.chmod(0o700)
    stack.callback(os.environ.update, PATH=os.environ["PATH"])
    os.environ["PATH"] = folder + os.pathsep + os.environ["PATH"]


def job_prefix(results: Path) -> str:
    """How the name of every job on these results begins."""
    return "gluflow-" + hashlib.sha256(os.fsencode(results.resolve())).hexdigest()[:10]


def cancel_orphans(results: Path) -> None:
    """End the jobs of a controller that was killed. What they have finished is kept."""
    deadline = time.monotonic() + CANCEL_WAIT_S
    if orphans := _queued(f"{job_prefix(results)}_"):
        log.warning("Cancelling %d job(s) left in the queue by an interrupted run.", len(orphans))
        ask(["scancel", *orphans])
    while orphans := orphans and _queued(f"{job_prefix(results)}_"):
        if time.monotonic() > deadline:
            raise GluflowError(f"The cancelled job {orphans[0]} has not ended yet. Try again later.")
        time.sleep(2)


def refuse_second_controller(results: Path) -> None:
    """A controller that is still queued holds no lock yet."""
    if waiting := _queued(f"{job_prefix(results)}-controller"):
        raise GluflowError(f"Another run on {results} is queued as job {waiting[0]}. Wait, or scancel it.")


def submit_controller(results: Path, cluster: ClusterSettings, site: Site, arguments: Sequence[str]) -> str:
    """Submit `gluflow` with these arguments as a job, and return its id."""
    name = f"{job_prefix(results)}-controller"
    (results / "logs").mkdir(exist_ok=True)
    command = shlex.join([sys.executable, "-P", "-m", "gluflow", *arguments])
    options = [
        f"--job-name={name}",
        f"--chdir={results}",
        "--output=logs/controller.log",
        "--open-mode=append",
    ]
    options += [
        f"--time={cluster.controller_runtime_min}",
        f"--mem={min(CONTROLLER_MEMORY_MB, cluster.max_memory_mb)}",
    ]
    answer = ask(
        ["sbatch", "--parsable", "--export=ALL", *_where(cluster, site), *options, f"--wrap=exec {command}"]
    )
    return answer.strip().split(";")[0]


def minutes(limit: str) -> int | None:
    """A time limit as sinfo prints it, [days-][hours:]minutes:seconds. None if there is none."""
    match = re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):\d+", limit)
    if not match:
        return None
    days, hours, whole = (int(part or 0) for part in match.groups())
    return max(1, 1440 * days + 60 * hours + whole)


def _partition_limits(wanted: str | None) -> dict[str, int]:
    answer = ask(["sinfo", "--noheader", "--all", "--exact", "--format=%P|%l|%m|%c"])
    rows = [row for line in answer.splitlines() if len(row := line.strip().split("|")) == 4]
    known = sorted({row[0].rstrip("*") for row in rows})
    names = wanted.split(",") if wanted else [row[0][:-1] for row in rows if row[0].endswith("*")]
    if not names or not set(names) <= set(known):
        found = f"has no partition {wanted!r}" if wanted else "has no default partition"
        raise GluflowError(f"This cluster {found}. Set `cluster.partition` to one of: {', '.join(known)}.")
    rows = [row for row in rows if row[0].rstrip("*") in names]
    limits = {}
    if times := [limit for row in rows if (limit := minutes(row[1]))]:
        limits = dict.fromkeys(("max_runtime_min", "controller_runtime_min"), min(times))
    for name, column in (("max_memory_mb", 2), ("max_threads", 3)):
        if sizes := [int(row[column]) for row in rows if row[column].isdigit()]:
            limits[name] = max(sizes)
    return limits


def _check_account(account: str | None) -> None:
    """Clusters without accounting cannot say; there, the trial submission decides."""
    if account is None or not shutil.which("sacctmgr"):
        return
    try:
        answer = ask(
            ["sacctmgr", "-nP", "show", "associations", f"user={getpass.getuser()}", "format=account"]
        )
    except GluflowError:
        return
    known = sorted(set(answer.split()))
    if known and account.lower() not in (name.lower() for name in known):
        raise GluflowError(
            f"You have no SLURM account {account!r}. Set `cluster.account` to one of: {', '.join(known)}."
        )


def _where(cluster: ClusterSettings, site: Site) -> list[str]:
    chosen = {"account": cluster.account, "partition": cluster.partition, "qos": cluster.qos}
    chosen["constraint"] = str(site.defaults.get("constraint", ""))
    extra = str(site.defaults.get("slurm_extra", ""))
    options = shlex.split(extra) if extra.startswith("-") else []  # and not an expression
    return [f"--{name}={value}" for name, value in chosen.items() if value] + options


def _queued(prefix: str) -> list[str]:
    answer = ask(["squeue", "--noheader", f"--user={os.getuid()}", "--format=%i|%j"])
    jobs = (line.partition("|") for line in answer.splitlines())
    return [job for job, _, name in jobs if name.startswith(prefix)]


def ask(command: Sequence[str], remedy: str = "Is the cluster up? Try again, or ask its helpdesk.") -> str:
    """Return what one of SLURM's commands prints."""
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=ANSWER_S, check=False)
    except subprocess.TimeoutExpired as error:
        raise GluflowError(f"`{command[0]}` gave no answer in {ANSWER_S} s. {remedy}") from error
    if answer.returncode:
        raise GluflowError(f"`{command[0]}` failed: {' '.join(answer.stderr.split())}. {remedy}")
    return answer.stdout
