"""Settings of the `cardiomyocyte` assay."""

from gluflow.settings.base import Section


class CardiomyocyteSettings(Section):
    """The `cardiomyocyte` assay."""
