"""The command of every rule: `python -m gluflow.stages EXPERIMENT THREADS TASK...`, run in the results folder."""

import sys

from gluflow.stages.execute import main

sys.exit(main(sys.argv[1:]))
