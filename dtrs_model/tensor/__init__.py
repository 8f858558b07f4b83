"""The Dynamic Tensor Recommender System as published, for any tensor: tables in, tables out.

Equation and section numbers are those of Zhang, Bi, Tang and Qu (2021), "the paper". The model of
a cell, which has one member from each of d modes, is

    y(t) = sum_j h_j(t) p1_j ... pd_j  +  g(t) q1 ... qd  +  error                     (1)

It is fitted by minimising the errors' weighted squares plus a ridge penalty, equation (3). That is
the work of `dtrs_model.solver`, whose docstring has the objective, the algorithm and the words.
This package stands between the solver's arrays and the user's tables.

The steps
---------
    1. Name the roles of the columns          columns.py
    2. Encode the table for the solver        training.py, timeline.py    section 3.1
    3. Choose the rank and the penalty        grid_search.py              section 3.3
    4. Fit, and estimate the sandwich         training.py                 equations (3) to (8)
    5. Encode the rows to predict             request.py
    6. Predict, with a variance               fitted.py                   equations (2) and (11)
    7. Make the intervals                     request.py                  equation (10)

Around them
-----------
    dtrs.py               `DTRS`, the public class, and the place to begin reading
    base.py               `fit`, `tune` and `predict`, which it shares with its competitors
    implicit.py           `DTRS(feedback="implicit")`: from events to ranked lists
    ranking.py            `score_ranking`, which scores such lists
    competitors/          `BPTF` and `REM`, which sections 5 and 6 compare it with
    parameter_tables.py   the factors and trends as tables
    simulation.py         the synthetic data of section 5

A tuning constant whose comment names no source was set by judgement. The comment says what it
trades off.
"""
