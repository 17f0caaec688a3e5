"""The command line: parse, call, print."""

import gc
import logging
import sys

from gluflow.cli.columns import printable
from gluflow.errors import GluflowError


class _WarningFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        kind = "Warning" if record.levelno >= logging.WARNING else "Note"
        return printable(f"{kind}: {record.getMessage()}")


def main() -> None:
    """Run the `gluflow` command. A user's mistake ends in one message."""
    gc.set_threshold(50_000)  # start-up is mostly imports, whose objects all live on
    from gluflow.cli.app import build_app

    handler = logging.StreamHandler()
    handler.setFormatter(_WarningFormatter())
    logging.getLogger("gluflow").addHandler(handler)
    logging.getLogger("gluflow.pipeline").setLevel(logging.INFO)
    try:
        build_app(sys.argv[1:2])(prog_name="gluflow")
    except GluflowError as error:
        sys.exit(f"Error: {error}")
    except UnicodeEncodeError as error:
        sys.exit(f"Error: this system's locale cannot express {error.object!a}. Run `export PYTHONUTF8=1`.")
    except BrokenPipeError:
        sys.exit(1)
    except OSError as error:
        sys.exit(f"Error: {error}. Mend that and run the same command again; finished work is kept.")
    finally:
        gc.freeze()  # spares the exit a last collection
