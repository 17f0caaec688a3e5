"""Why a submitted job waits or has died, in SLURM's own terms, with the setting that helps."""

import contextlib
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.pipeline import slurm
from gluflow.pipeline.lock import run_started_s
from gluflow.pipeline.schedule import SCHEDULE

DEATHS = "work/slurm_reasons.json"  # squeue forgets a job within minutes
CONTROLLER_LOG = "logs/controller.log"
LOG_TAIL_BYTES = 2**16

_MORE_MEMORY = (
    "Each retry asks for twice as much. If that is not enough, raise `cluster.max_memory_mb` and "
    "`cluster.retries`, or `mem_mb` under `set-resources`."
)
_MORE_TIME = (
    "Each retry asks for twice as long. If that is not enough, raise `cluster.time_scale` and "
    "`cluster.max_runtime_min`, or `runtime` under `set-resources`."
)
_AGAIN = "It is tried again, up to `cluster.retries` times."
# By job state: what slurmstepd writes into the job's log, what happened, and the remedy.
_ENDS = {
    "OUT_OF_MEMORY": (r"oom[-_]kill|exceeded (job |step )?memory limit", "ran out of memory", _MORE_MEMORY),
    "TIMEOUT": ("DUE TO TIME LIMIT", "reached its time limit", _MORE_TIME),
    "NODE_FAIL": ("DUE TO NODE FAILURE", "lost its node", _AGAIN),
    "PREEMPTED": (
        "DUE TO PREEMPTION",
        "was preempted",
        f"{_AGAIN} Another `cluster.partition` may avoid this.",
    ),
    "BOOT_FAIL": ("", "was given a node that did not start", _AGAIN),
    "DEADLINE": ("", "passed its deadline", "Ask for less time, with `cluster.max_runtime_min`."),
    "CANCELLED": ("", "was cancelled", _AGAIN),
    "FAILED": ("", "failed", "See its log, under logs/."),
}
# By the reason codes of squeue's manual. The first that fits counts.
_WAITS = {
    "Invalid|NotAllowed": "The partition does not accept it. Check `cluster.account` and `cluster.qos`.",
    "Wall|PartitionTimeLimit": "It asks for too long a time. Lower `cluster.max_runtime_min`.",
    "(QOS|Assoc).*Mem|MaxMem": "Memory is limited. Lower `cluster.max_memory_mb`, or change `cluster.qos`.",
    "(QOS|Assoc).*(Minutes|Billing|Time|Usage)": "The allowance is used up. Change `cluster.account`.",
    "(QOS|Assoc).*Cpu": "Cores are limited. Lower `cluster.max_threads`, or change `cluster.qos`.",
    "QOS|Assoc": "Your jobs are limited: it starts when others end. Another `cluster.qos` may allow more.",
    "Partition|BadConstraints": "The partition is closed or cannot hold it. Change `cluster.partition`.",
    "ReqNodeNotAvail|Reserv|DOWN": "Nodes are down or reserved. Try a lower `cluster.max_runtime_min`.",
    "[Hh]eld": "It is held. `scontrol release` frees it, unless an administrator has held it.",
    "BeginTime": "It was requeued, as after preemption or a node failure, and starts again by itself.",
    "Resources|Priority": "The cluster is busy. Another `cluster.partition` may be quicker.",
}


@dataclass(frozen=True)
class Queued:
    """A job as squeue lists it."""

    id: str
    state: str
    reason: str = ""
    memory: str = ""
    time_limit: str = ""
    subject: str = ""


def explain(job: Queued, log: str = "") -> str:
    """Return a sentence on a job that waits or has died, or "" if all is well with it."""
    name = f"SLURM job {job.id}" + (f" ({job.subject})" if job.subject else "")
    if job.state == "PENDING" and job.reason not in ("", "None"):
        remedy = next((text for code, text in _WAITS.items() if re.search(code, job.reason)), "")
        return f"{name} waits: {job.reason}. {remedy}".strip()
    if job.state not in _ENDS:
        return ""
    # When only its step is killed, the job itself has merely FAILED.
    told = (state for state, (sign, _, _) in _ENDS.items() if sign and re.search(sign, log, re.IGNORECASE))
    cause = next(told, job.state) if job.state in ("FAILED", "CANCELLED") else job.state
    _, what, remedy = _ENDS[cause]
    if job.subject == "controller":
        remedy = "Raise `cluster.controller_runtime_min`. " * (cause == "TIMEOUT") + "Submit again to go on."
    asked = {"OUT_OF_MEMORY": job.memory, "TIMEOUT": job.time_limit}.get(cause)
    return f"{name} {what}: {job.state}" + (f", having asked for {asked}" if asked else "") + f". {remedy}"


def ask(results: Path) -> tuple[dict[str, str], dict[str, str]]:
    """Return why jobs of the latest run wait, and why others have died, by job id. Nothing is written."""
    deaths = stored(results)
    waits: dict[str, str] = {}
    schedule = ledger.read_json(results / SCHEDULE) or {}
    if not (schedule.get("on_cluster") or (results / CONTROLLER_LOG).exists()) or not shutil.which("squeue"):
        return waits, deaths
    with contextlib.suppress(GluflowError):  # the reasons are a courtesy; the run does not depend on them
        for job in _jobs(results, _attempted(results) - deaths.keys()):
            if job.state == "PENDING":
                waits[job.id] = explain(job)
            elif job.state in _ENDS:
                deaths[job.id] = explain(job, _log_of(results, job.id))
    return {job: text for job, text in waits.items() if text}, deaths


def remember(results: Path) -> tuple[dict[str, str], dict[str, str]]:
    """Do as `ask` does, and keep the deaths for `status`."""
    waits, deaths = ask(results)
    with contextlib.suppress(OSError):
        if deaths:
            ledger.write_json(results / DEATHS, deaths)
    return waits, deaths


def stored(results: Path) -> dict[str, str]:
    """Return the deaths that the latest run has seen."""
    return ledger.read_json(results / DEATHS) or {}


def one_of_each(sentences: dict[str, str]) -> dict[str, str]:
    """Return one sentence for all the jobs that wait for the same reason, by that reason."""
    alike: dict[str, list[str]] = {}
    for sentence in sentences.values():
        alike.setdefault(sentence.partition(" waits: ")[2], []).append(sentence)
    return {
        reason: first + (f" So do {len(others)} more." if others else "")
        for reason, (first, *others) in alike.items()
    }


def _attempted(results: Path) -> set[str]:
    files = [*results.glob("work/attempts/**/*.json"), *results.glob("*/work/attempts/**/*.json")]
    return {(ledger.read_json(file) or {}).get("slurm_job", "") for file in files} - {""}


def _jobs(results: Path, attempted: set[str]) -> list[Queued]:
    """Return the jobs that bear the run's name, or that have begun some of its work."""
    command = ["env", "SLURM_TIME_FORMAT=%s", "squeue", "--noheader", "--states=all", f"--user={os.getuid()}"]
    lines = slurm.ask([*command, "--format=%i|%T|%r|%m|%l|%V|%e|%k|%j"]).splitlines()
    prefix, since_s, jobs = slurm.job_prefix(results), run_started_s(results), []
    for row in (row for line in lines if len(row := line.split("|")) == 9):
        job_id, state, reason, memory, limit, submitted_s, ended_s, comment, name = row
        is_controller = name == f"{prefix}-controller"
        when_s = ended_s if is_controller else submitted_s  # a controller is submitted before its run starts
        if job_id in attempted or (
            name.startswith(prefix) and not (when_s.isdigit() and int(when_s) < since_s)
        ):
            subject = (
                "controller" if is_controller else comment.removeprefix("rule_").replace("_wildcards_", " ")
            )
            jobs.append(Queued(job_id, state, reason, memory, limit, subject))
    return jobs + _accounted(attempted - {job.id for job in jobs})


def _accounted(ids: set[str]) -> list[Queued]:
    if not ids or not shutil.which("sacct"):
        return []
    with contextlib.suppress(GluflowError):  # as on a cluster without accounting
        answer = slurm.ask(
            ["sacct", "-nPX", f"--jobs={','.join(ids)}", "--format=JobIdRaw,State,ReqMem,Timelimit"]
        )
        rows = [row for line in answer.splitlines() if len(row := line.split("|")) == 4]
        return [Queued(job, state.partition(" ")[0], "", memory, limit) for job, state, memory, limit in rows]
    return []


def _log_of(results: Path, job_id: str) -> str:
    for folder in (results, Path.cwd()):  # plain Snakemake keeps them in its working directory
        for file in (folder / "logs/slurm").rglob(f"{job_id}.log"):
            return file.read_bytes()[-LOG_TAIL_BYTES:].decode(errors="replace")
    return ""
