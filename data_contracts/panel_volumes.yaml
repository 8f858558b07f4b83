name: panel_volumes
meta:
  description: >-
    Each month or week beside the two before it and its like a year earlier. A change is the
    factor, up or down, from the nearest of these. Days are compared by the week that they end.
  columns:
    date: {type: date, description: The period's date.}
    lines: {type: integer, description: The lines in the source files.}
    units: {type: number, description: Their units.}
    row_change: {type: number, description: The change in lines.}
    unit_change: {type: number, description: The change in units.}
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: row_change, max_value: {$PARAMETER: row_change}}
    meta: {rule: Rows do not jump or fall suddenly, warning: "The number of lines jumps or falls suddenly at {date}.", gate: row_change, fix: Look for missing or repeated files.}
  - type: expect_column_values_to_be_between
    kwargs: {column: unit_change, max_value: {$PARAMETER: unit_change}}
    meta: {rule: Units do not jump or fall suddenly, warning: "The units jump or fall suddenly at {date}.", gate: unit_change, fix: Check the units of that period.}
