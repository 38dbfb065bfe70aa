"""The reader of gridded vector fields: an ocean model's output, a wind, a background current.

`open_field` (in `opening`) reads no velocities. It works out how the files are arranged:

1. `files` expands patterns and folders, and `names` finds the two components and their units.
2. `times`, `coordinates` and `levels` find each component's times, horizontal grid and depths.
3. The result is a `FieldSource` (in `source`), which holds two `Component`s (in `component`).

`FieldSource.series` then reads the velocity at given points, and `FieldSource.read` on a regular
grid over a region (chosen in `region`), which gives a `VectorField` in memory (in `field`).
`grids` has the geometry under both: where a point falls among the nodes, and their weights.

A stream function on a periodic square is read by `cgfilter.io.gridded` instead.
"""

from cgfilter.io.fields.field import VectorField
from cgfilter.io.fields.files import FieldInput
from cgfilter.io.fields.opening import open_field
from cgfilter.io.fields.source import FieldSource

__all__ = ["FieldInput", "FieldSource", "VectorField", "open_field"]
