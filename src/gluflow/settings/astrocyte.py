"""Settings of the `astrocyte` assay."""

from gluflow.settings.base import Section


class AstrocyteSettings(Section):
    """The `astrocyte` assay."""
