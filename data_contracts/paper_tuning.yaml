name: paper_tuning
meta:
  description: The settings tried on the train split, with their errors on the validation split.
  columns:
    rank: {type: integer, description: The number of individual components., sources: [the search]}
    penalty: {type: number, description: The ridge penalty., sources: [the search]}
    correlation: {type: text, description: The working correlation., sources: [the search]}
    rmse: {type: number, description: Root mean squared error on the validation split., sources: [monthly_panel.units, train_split.date, validation_split.date]}
    dropped: {type: boolean, description: Whether a rough fit was so far behind that it was not finished., sources: [monthly_panel.units, train_split.date, validation_split.date]}
    converged: {type: boolean, description: Whether the solver met its stopping rule., sources: [monthly_panel.units, train_split.date, validation_split.date]}
    collapsed: {type: boolean, description: Whether all individual factors shrank to zero., sources: [monthly_panel.units, train_split.date, validation_split.date]}
    chosen: {type: boolean, description: Whether the model uses these settings., sources: [monthly_panel.units, train_split.date, validation_split.date]}
  audits:
    trials_chosen: How many trials are chosen.
    chosen_over_best: For the chosen trial, its error less the least error.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: rmse, min_value: 0, max_value: 1.0e+100}
    meta: {rule: Validation errors are finite}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: trials_chosen, value_set: [1]}
    meta: {rule: Exactly one trial is chosen}
  - type: expect_column_values_to_be_between
    kwargs: {column: chosen_over_best, max_value: 0}
    meta: {rule: The chosen trial has the least validation error}
