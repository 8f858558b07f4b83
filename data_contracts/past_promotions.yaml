name: past_promotions
meta:
  description: >-
    Each run of a deal on a store's product: what it sold against the baseline of its own time, net
    of rivals and the period after. The table is empty if the sales show no deal.
  may_be_empty: true
  columns:
    store: {type: text, description: The store's id., sources: [monthly_panel.store]}
    product: {type: text, description: The product's id., sources: [monthly_panel.product]}
    first: {type: date, description: The run's first period., sources: [monthly_panel.date]}
    last: {type: date, description: Its last., sources: [monthly_panel.date]}
    promotion: {type: text, description: "The deal under which it sold most: a promotion, or else a cut and flags.", sources: [monthly_panel.promotion, monthly_panel.price]}
    units: {type: number, description: What sold on deal., sources: [monthly_panel.units]}
    usual_units: {type: number, description: What would have sold without it., sources: [monthly_panel.units, tuned_model.values]}
    rival_units: {type: number, description: What it took from the other products of its category., sources: [monthly_panel.units, tuned_model.values]}
    later_units: {type: number, description: What it took from its own next period., sources: [monthly_panel.units, tuned_model.values]}
    net_units: {type: number, description: The units less those three., sources: [monthly_panel.units, tuned_model.values]}
    revenue_change: {type: number, optional: true, nullable: true, description: "What it added to revenue, net of the same.", sources: [monthly_panel.price, tuned_model.values]}
    margin_change: {type: number, optional: true, nullable: true, description: What it added to margin., sources: [monthly_panel.price, monthly_panel.cost, tuned_model.values]}
    std: {type: number, description: The standard deviation of sales around the usual units without any deal., sources: [monthly_panel.units]}
    baseline_periods: {type: number, description: How many periods without a deal the usual units are worth., sources: [monthly_panel.date]}
  audits:
    in_order: Whether the run ends no earlier than it starts.
    gap_to_units: The usual, rival, later and net units together, against those that sold, as a share.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: usual_units, min_value: 0, max_value: 1.0e+100}
    meta: {rule: Usual units are finite and never negative}
  - type: expect_column_values_to_be_between
    kwargs: {column: gap_to_units, min_value: -1.0e-6, max_value: 1.0e-6}
    meta: {rule: A deal's parts add up to what it sold}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: in_order, value_set: [true]}
    meta: {rule: Each run ends after it starts}
