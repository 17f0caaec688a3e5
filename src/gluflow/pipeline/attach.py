"""Where the rule files join a run."""

import os
import sys
from pathlib import Path
from typing import Any

from gluflow.pipeline.executor import quote_for_the_shell
from gluflow.pipeline.rules import Rules

RESULTS_VARIABLE = "GLUFLOW_RESULTS"


def attach(workflow: Any) -> "Rules":
    """The rules' view of the run that this Snakemake process is part of."""
    os.environ["GLUFLOW_PYTHON"] = sys.executable
    quote_for_the_shell()
    if not workflow.is_main_process:
        return Rules(Path(os.environ[RESULTS_VARIABLE]))
    from gluflow.pipeline.controller import ControllerRules

    rules = ControllerRules(workflow)
    os.environ[RESULTS_VARIABLE] = str(rules.results)
    return rules
