"""What people read, laid out: tables come in, and a page or a workbook goes out.

Start with `planner.py`, whose `Evidence` is all that the report shows.

    planner      The planner's report, from `templates/report.html`. `lookup` feeds its item search.
    workbook     The planner's workbook. `sheets` writes any table as Excel sheets.
    comparison   The page that compares the paper's methods.
    backtest     The page and the lines of `dtrs backtest`.
    page         Filling a template, and how figures are written in it.
    shell        The frame of a page, with its styles and scripts. `charts` describes its charts.
    pictures     Charts as SVG.

The stages of `stages.review` gather the tables. A page needs no other file, and no network.
"""
