"""Settings of the `synapse_plate` assay."""

from gluflow.settings.base import Section


class SynapsePlateSettings(Section):
    """The `synapse_plate` assay."""
