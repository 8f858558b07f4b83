name: workbook
meta:
  description: One Excel file for a planner. The table lists its sheets.
  columns:
    sheet: {type: text, description: The sheet's name., sources: [a fixed list]}
    rows: {type: integer, description: Its rows below the header., sources: [demand.product, exceptions.reason]}
  audits:
    gap_to_totals: The sum of the items' demand against the overall total, as a share.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: gap_to_totals, min_value: -1.0e-6, max_value: 1.0e-6}
    meta: {rule: The items add up to the total}
