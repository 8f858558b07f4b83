name: forecast_kinds
meta:
  description: How each kind of forecast did in the test or, if that had none, in validation.
  columns:
    kind: {type: text, description: "known items, new pairings, new stores or new products."}
    rows: {type: integer, description: The rows scored.}
    wape: {type: number, nullable: true, description: Absolute error as a share of units.}
    bias: {type: number, nullable: true, description: "Forecast less actual, as a share of units."}
    failed: {type: boolean, description: "Whether its total was off by a factor of two or, for a new kind, it missed by more than was sold."}
  audits:
    failed_here: Whether it failed, and demand has rows of this kind.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: failed_here, value_set: [false]}
    meta:
      rule: Each kind of forecast passes its test
      warning: "Forecasts of {kind} failed their test."
      gate: failed_test
      fix: Do not rely on the forecasts of that kind. They are marked as failed_test.
