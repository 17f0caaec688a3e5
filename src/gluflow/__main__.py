"""`python -m gluflow` is the `gluflow` command."""

from gluflow.cli import main

main()
