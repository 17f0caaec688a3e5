"""Adjustments to Snakemake and its SLURM plugin that no profile can express."""

import shlex
import signal
from pathlib import Path
from typing import Any

from gluflow.pipeline.schedule import Schedule

LONGEST_POLL_S = 200  # the plugin backs off to 180 s


def adjust_snakemake(workflow: Any, results: Path, schedule: Schedule) -> None:
    """Call once the scheduler exists, before the first job."""
    workflow.scheduler.keepgoing = True
    # Snakemake would let running jobs go on. A controller that is scancelled should take them with it.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    workflow.execution_settings.retries = workflow.execution_settings.retries or schedule.cluster["retries"]
    if schedule.on_cluster:
        _adjust_slurm(workflow, results)
    else:
        # It spares a cluster's scheduler. Here its timer would only hold up the exit by a second.
        workflow.scheduler.job_rate_limiter = None


def _adjust_slurm(workflow: Any, results: Path) -> None:
    import snakemake_executor_plugin_slurm as plugin

    from gluflow.pipeline.slurm import job_prefix

    executor = workflow.scheduler._executor
    # The job name is how a later run finds the jobs of a killed one.
    executor.run_uuid = f"{job_prefix(results)}_{executor.run_uuid}"
    executor.slurm_logdir = results / "logs/slurm"
    forgotten_after_s = plugin.get_min_job_age()
    if forgotten_after_s and forgotten_after_s < LONGEST_POLL_S and plugin.is_query_tool_available("sacct"):
        workflow.executor_settings.status_command = "sacct"
    query = plugin.query_job_status

    async def query_first_words(command: str, logger: Any) -> Any:
        """The plugin would wait for ever on sacct's `CANCELLED by 1000`."""
        states, seconds = await query(command, logger)
        return states and {job: state.partition(" ")[0] for job, state in states.items()}, seconds

    plugin.query_job_status = query_first_words


def quote_for_the_shell() -> None:
    """Snakemake quotes a submitted command with `repr`, which breaks on a path that holds ' or $."""
    from snakemake_interface_executor_plugins import utils

    original = utils.format_cli_value

    def format_value(value: Any, quote: bool = False, base64_encode: bool = False) -> str:
        if isinstance(value, str) and quote and not base64_encode and not utils.is_quoted(value):
            return shlex.quote(value)
        return original(value, quote=quote, base64_encode=base64_encode)

    utils.format_cli_value = format_value
