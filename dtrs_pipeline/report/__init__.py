"""What people read, laid out: tables come in, and a page or a workbook goes out.

Start with `evidence.py`, which has all that the report shows.

    planner      The planner's report, from `templates/report.html` and `templates/report/`.
    explorer     The data of its view that drills down, which `scripts/explorer.js` shows.
    workbook     The planner's workbook. `sheets` writes any table as Excel sheets.
    groupings    The levels of the overview. `base_period` is what it compares the forecast with.
    comparison   The page that compares the paper's methods. `scores` lays out a test's errors.
    backtest     The page and the lines of `dtrs backtest`.
    shell        The frame of a page, with its styles and scripts. `charts` describes its charts.
    page         Filling a template, and how figures are written in it.

The stages of `stages.review` gather the tables. A page needs no other file, and no network.
"""
