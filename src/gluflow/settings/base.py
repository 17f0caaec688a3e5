"""What every group of settings has in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

FileName = Annotated[str, Field(min_length=1, json_schema_extra={"format": "path"})]
"""An input file or folder. It reaches stages as an absolute path, and a change in it reruns them."""


class Section(BaseModel):
    """Frozen settings that refuse unknown names. A field's docstring is its description for users."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )
