"""Quality gates: the contracts of `data_contracts/`, run by Great Expectations.

Start with `validation.py`, whose `validate` returns the rules that a table breaks.

    contracts      A contract's file, loaded: its columns and rules.
    expectations   The rules, put to Great Expectations, which `judge` runs.
    screening      The same rules in plain Polars, where that would take too long.
    acceptance     Faults that the user has let through.
    quarantine     The offending rows, kept for the user to look at.
"""
