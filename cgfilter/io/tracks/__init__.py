"""Tracks of drifters, from whatever file holds them.

Start at `read.read_tracks`. It turns a source into `record.Tracks` in four stages. What a source
leaves open is refused, with the option that settles it, and what is assumed goes into the log.

1. From a source to cells.
    - `containers` expands patterns, folders and archives into files.
    - `formats/` has a module for each format, which reads a file as a DataFrame of cells.
    - For text, `headers` finds the header line, and `headless` names columns that have none.
    - For JSON and XML, `documents` parses the tree.
2. From cells to roles: which column holds what. Each format calls `table.select` for this, which
   returns a `SourceTable`. Its cells are still as stored.
    - `choice` finds the time and the position by their names, whose words `columns` reads.
    - `rivals` ranks several times or positions, and `fix_time` takes the fix's own time.
    - `companions` adds the columns that complete those: a time of day, minutes of arc.
    - `pairs` splits a cell that holds both coordinates.
    - `quality` reads the provider's flags, and `along/names` finds depth, wind and the like.
3. From roles to numbers, led by `interpret`.
    - `times` gives seconds in UTC, through `written_dates`, `calendars`, `clocks` and `zones`.
    - `positions` gives degrees, through `angles`, or metres or the model's units.
    - `identity` chooses the id, now that it can see which column makes smooth tracks.
    - `along/values` gives the other quantities in SI units.
4. From rows to fixes. `validity` drops flagged, incomplete and repeated rows, and sorts the rest.

Throughout, `options` holds what the user said, `log` what was found, and `cells` reads one column.

Two modules are not part of reading: `model_tracks` turns `Tracks` into a filter's observations, and
`writers` exports simulated tracks and flows.

A role is what a column is for, and is its key in `SourceTable.rows` and `SourceTable.names`:

    id, type                           the tracer, and its kind
    x, y                               the position
    x minutes, x seconds, x side       further parts of an angle, and the same for y
    time                               a whole time, or only its day
    year, month, day                   the day in parts; `year` may also go with a day in `time`
    clock, or hour, minute, second     the time of day
    half, zone                         AM or PM, and the time zone
    x candidate                        see `companions.angle_columns`
    fix clock, report day              see `fix_time.time_of_fix`
    flagged, source                    why the provider rejects the row, and its file
"""
