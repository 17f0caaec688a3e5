"""Every rule's command, run in the results folder: `python -m gluflow.pipeline FOLDER THREADS TASK...`."""

import sys

from gluflow.pipeline.preloaded import delegate

status = delegate(sys.argv[1:])
if status is None:
    from gluflow.pipeline.execute import main

    status = main(sys.argv[1:])
sys.exit(status)
