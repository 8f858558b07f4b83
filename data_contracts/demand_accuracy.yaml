name: demand_accuracy
meta:
  description: The last demand that was published before each recent period, beside all that then sold.
  may_be_empty: true
  columns:
    store: {type: text, description: The store's id., sources: [an earlier set, monthly_panel.store]}
    product: {type: text, description: The product's id., sources: [an earlier set, monthly_panel.product]}
    date: {type: date, description: The period's date., sources: [month_labels.date]}
    origin: {type: date, description: The last period that the forecast had seen., sources: [an earlier set]}
    units: {type: number, description: What sold., sources: [monthly_panel.units]}
    forecast: {type: number, description: "Demand as it stood, or 0 for an item without a forecast.", sources: [an earlier set]}
    model_forecast: {type: number, description: The same before adjustments., sources: [an earlier set]}
    lower_95: {type: number, description: Its lower bound., sources: [an earlier set]}
    upper_95: {type: number, description: Its upper bound., sources: [an earlier set]}
    seasonal_naive: {type: number, description: "What sold a year before, or by day a week. Without that, what sold at the origin.", sources: [monthly_panel.units]}
    basis: {type: text, description: "published or, until a set has aged, backtest.", sources: [a fixed list]}
  audits:
    rows_with_this_key: How many rows share this row's ids and period.
    is_ahead: Whether the period lies after the origin.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: rows_with_this_key, value_set: [1]}
    meta: {rule: No item is scored twice}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: is_ahead, value_set: [true]}
    meta: {rule: No forecast is scored on a period that it saw}
