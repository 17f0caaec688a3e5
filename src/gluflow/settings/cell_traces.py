"""Settings of the `cell_traces` assay."""

from gluflow.settings.base import Section


class CellTracesSettings(Section):
    """The `cell_traces` assay."""
