"""Every rule's command, run in the results folder: `python -m gluflow.stages FOLDER THREADS TASK...`."""

import sys

from gluflow.stages.preloaded import delegate

status = delegate(sys.argv[1:])
if status is None:
    from gluflow.stages.execute import main

    status = main(sys.argv[1:])
sys.exit(status)
