name: panel_totals
meta:
  description: Each period of the panel beside the lines that it came from.
  columns:
    date: {type: date, description: The period's date.}
    source_lines: {type: integer, description: Lines kept from the source files.}
    panel_lines: {type: integer, nullable: true, description: Lines summed into the panel's rows.}
    source_units: {type: number, description: Units in the source files.}
    panel_units: {type: number, description: Units in the panel.}
  audits:
    relative_gap: The difference, as a share of the panel's absolute units.
    lines_lost: The difference in lines.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: lines_lost, value_set: [0]}
    meta: {rule: Every line that was kept is in the panel}
  - type: expect_column_values_to_be_between
    kwargs: {column: relative_gap, min_value: -1.0e-9, max_value: 1.0e-9}
    meta: {rule: Units reconcile from the source files to the panel}
