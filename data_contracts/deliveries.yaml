name: deliveries
meta:
  description: Each period that is new or has changed, beside those of the year before it.
  may_be_empty: true
  columns:
    source: {type: text, description: The files that have its lines.}
    date: {type: date, description: The period's date.}
    lines: {type: integer, description: Its lines.}
    units: {type: number, description: Their units.}
    usual_lines: {type: number, nullable: true, description: The median of the year before.}
    usual_units: {type: number, nullable: true, description: The median of the year before.}
    largest_item: {type: text, nullable: true, description: "Where the units are unusual, the item with the most sold or returned."}
  audits:
    fall: The factor by which its lines, or after a year of sales its units, are below the year's lowest.
    jump: The factor by which its units are above the year's highest, or below its lowest.
    is_negative: Whether its returns outweigh its sales, as in no period of the year before.
    is_stray: Whether it is one of a few lines that are dated after the end of all others.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: fall, max_value: {$PARAMETER: partial_delivery}}
    meta:
      rule: A new period is whole
      warning: "The sales of {date} in {source} look incomplete."
      gate: partial_delivery
      fix: Look for missing stores or days, and copy the file again. Leave out an unfinished month with --to.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: is_stray, value_set: [false]}
    meta:
      rule: No stray lines are dated after the end of the sales
      warning: "A few lines of {source} are dated {date}, after the end of the sales."
      gate: partial_delivery
      fix: Forecasts would start from them. Correct their dates, or leave them out with --to.
  - type: expect_column_values_to_be_between
    kwargs: {column: jump, max_value: {$PARAMETER: implausible_units}}
    meta:
      rule: A new period's units are of their usual size
      warning: "The units of {date} in {source} are far from their usual size."
      gate: implausible_units
      fix: Check that the file counts pieces as before, and not cases, grams or money.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: is_negative, value_set: [false]}
    meta:
      rule: A new period's units are not negative
      warning: "The units of {date} in {source} add up to less than zero."
      gate: implausible_units
      fix: Check the sign of the file's units, and its largest item.
