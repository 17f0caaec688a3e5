"""Settings of the exports."""

from gluflow.settings.base import Section


class ExportSettings(Section):
    """Further copies of the results, for other programs."""

    nwb: bool = False
    """Write an NWB file."""
