"""From source files to a checked panel, its labels, its splits and the planner's adjustments.

The stages, in their order. Start with the first.

    extracts      Parses each source file, and accounts for every line.
    panel         Sums the lines by store, product, promotion and period.
    labels        Each member's subgroup. `periods` lists the periods.
    splits        Train, validation and test.
    adjustments   Checks the lines that `intake` has taken from a file or the workbook.

What they and later stages share:

    sales         The stored panel as the library's `Sales`.
    sums          Its units by period and member.
    horizon       How far ahead to forecast.
    losses        What the last published set had, and the sales now lack.
    arrivals      Which files are new since the last run.
    mapping       The columns that a run saves. `migrations` keeps those of older releases.
"""
