"""The reader of gridded vector fields: an ocean model's output, a wind, a background current."""

from cgfilter.io.fields.field import VectorField
from cgfilter.io.fields.files import FieldInput
from cgfilter.io.fields.opening import open_field
from cgfilter.io.fields.source import FieldSource

__all__ = ["FieldInput", "FieldSource", "VectorField", "open_field"]
