"""The solver against row-by-row ALS: the cost of all blocks' candidates, and the time to an error.

python -m benchmarks.solver [--scale 0.1] [--only candidates|fit] [--panel FILE] [--threads 2]

The fits are to a planted tensor, and to any real monthly panel that is given as Parquet.
"""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import polars as pl

from benchmarks.panels import show
from benchmarks.row_by_row import RowByRow
from benchmarks.sample import panel, parser_with_scale, seconds
from dtrs_model import Columns, Spline
from dtrs_model.common.workers import thread_pool
from dtrs_model.panel.layout import STANDARD_MODES, Layout
from dtrs_model.solver.covariance import WorkingCovariance
from dtrs_model.solver.fit import SolverSettings, solve
from dtrs_model.solver.objective import Objective, Problem
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, with_term
from dtrs_model.tensor.training import Training
from tests.support.sales import planted_tensor

PENALTY = 10.0
CLOSE = 1.005
HIDDEN_SHARE = 0.1
MOST_EPOCHS = 100
ROUNDS = 5
RACE_SECONDS = 100
PLANTED = {"sizes": (600, 150, 30), "cells": 120_000}
Course = list[tuple[float, Terms]]


def problem_at(scale: float) -> Problem:
    rows = panel(scale).with_columns(season=pl.col("date").dt.month())
    problem = Training.encode(
        rows, Columns(STANDARD_MODES, "date", "season"), Spline(), None
    ).problem
    return replace(problem, cells=problem.cells.whole())


def random_terms(problem: Problem, rank: int, seed: int = 0) -> Terms:
    draw = np.random.default_rng(seed).standard_normal
    return tuple(
        Term(tuple(draw((size, r)) for size in sizes), draw((basis.shape[1], r)))
        for sizes, basis, r in zip(problem.sizes, problem.bases, (rank, 1), strict=True)
    )


def candidates(problem: Problem, peer: RowByRow, rank: int) -> dict:
    terms = random_terms(problem, rank)
    threads = peer.threads
    rows = len(problem.cells.target)
    targets = peer.targets(problem.cells.target - peer.predict(terms, SUBGROUP), INDIVIDUAL)
    weights = np.random.default_rng(0).uniform(0.5, 2, rows).astype(np.float32)
    weighted = replace(problem, cells=replace(problem.cells, weight=weights))
    objectives = {
        "dtrs": Objective(problem, WorkingCovariance(), threads),
        "one thread": Objective(problem, WorkingCovariance(), 1),
        "ar1": Objective(problem, WorkingCovariance("ar1", 1, 0.5), threads),
        "exchangeable": Objective(problem, WorkingCovariance("exchangeable", 1, 0.5), threads),
        "weights": Objective(weighted, WorkingCovariance(), threads),
    }
    tasks = {
        name: lambda each=each: each.normal_equations(terms, INDIVIDUAL).candidates(PENALTY)
        for name, each in objectives.items()
    }
    for name in ("dtrs", "exchangeable"):
        tasks[f"{name}, subgroups"] = partial(objectives[name].normal_equations, terms, SUBGROUP)
    tasks["peer"] = lambda: peer.normal_equations(terms, INDIVIDUAL, targets).candidates(PENALTY)
    gains = ([candidate.gain for candidate in tasks[name]()] for name in ("dtrs", "peer"))
    np.testing.assert_allclose(*gains, rtol=1e-6)
    taken = dict(zip(tasks, seconds(*tasks.values(), repeats=5), strict=True))
    cost = {f"{name} core-ns/row": taken[name] * threads / rows * 1e9 for name in ("dtrs", "peer")}
    others = {f"{name} / dtrs": taken[name] / taken["dtrs"] for name in list(tasks)[:0:-1]}
    return {"rank": rank} | cost | others


def cyclic_als(problem: Problem, settings: SolverSettings, threads: int) -> Course:
    """Solve each block in turn from a random start, with the variance of the latest residuals."""
    began = time.perf_counter()
    target = problem.cells.target
    peer = RowByRow(problem, target.var(), threads)
    course = []
    before = np.inf
    terms = random_terms(problem, settings.rank, settings.seed)
    terms = tuple(Term(term.factors, 0 * term.coefficients) for term in terms)
    fits = [np.zeros(len(target))] * 2
    for _ in range(MOST_EPOCHS):
        for which in (SUBGROUP, INDIVIDUAL):
            targets = peer.targets(target - fits[1 - which], which)
            modes = len(problem.groups)
            for block in (modes, *range(modes)):
                equations = peer.normal_equations(terms, which, targets, only=block)
                # As in DTRS, the penalty starts small, or random factors would collapse.
                step = equations.solve(
                    block, settings.penalty * min(0.01 * 3 ** len(course), 1)
                ).step
                terms = with_term(terms, which, terms[which].moved(block, step).balanced())
            fits[which] = peer.predict(terms, which)
        variance = np.mean((target - fits[0] - fits[1]) ** 2)
        peer.precision = 1 / variance
        course.append((time.perf_counter() - began, terms))
        if abs(before - variance) < settings.tol * variance:
            break
        before = variance
    return course


def dtrs_course(problem: Problem, settings: SolverSettings, threads: int) -> Course:
    course = []
    one_pass = Objective.sums
    began = time.perf_counter()

    def watched(objective: Objective, terms: Terms, *more: Any) -> Any:
        course.append((time.perf_counter() - began, terms))
        return one_pass(objective, terms, *more)

    with mock.patch.object(Objective, "sums", watched):
        terms = solve(problem, settings, threads).terms
    return [*course, (time.perf_counter() - began, terms)]


def race(name: str, rows: pl.DataFrame, columns: Columns, rank: int, threads: int) -> dict:
    """Time both to within 0.5% of the error on hidden rows with which ALS ends."""
    rows, count = rows.sample(fraction=1, shuffle=True, seed=0), int(HIDDEN_SHARE * len(rows))
    training = Training.encode(rows[count:].lazy(), columns, Spline(), None)
    hidden = rows[:count][:20_000]
    settings = SolverSettings(rank, PENALTY)
    fitted = training.fit(replace(settings, max_iter=1), threads)

    def errors(course: Course) -> list[tuple[float, float]]:
        def error(terms: Terms) -> float:
            model = replace(fitted, solution=replace(fitted.solution, terms=terms))
            return (
                (model.predict(hidden, [])["forecast"] - hidden[columns.target]) ** 2
            ).mean() ** 0.5

        return [(at, error(terms)) for at, terms in course if terms[INDIVIDUAL].rank == rank]

    theirs, ours = (
        errors(fit(replace(training.problem), settings, threads))
        for fit in (cyclic_als, dtrs_course)
    )
    peer, own = (
        next((at for at, error in each if error <= CLOSE * theirs[-1][1]), np.nan)
        for each in (theirs, ours)
    )
    figures = {"ALS: s": peer, "DTRS: s": own, "share": own / peer}
    figures |= {"ALS: s to stop": theirs[-1][0], "DTRS: s to stop": ours[-1][0]}
    return (
        {"tensor": name, "rank": rank}
        | figures
        | {"ALS: RMSE": theirs[-1][1], "DTRS: RMSE": ours[-1][1]}
    )


def raced(*arguments: Any) -> pl.DataFrame:
    """Return the medians of up to `ROUNDS` races, as far as `RACE_SECONDS` allow."""
    end = time.monotonic() + RACE_SECONDS
    rounds = [race(*arguments)]
    while len(rounds) < ROUNDS and time.monotonic() < end:
        rounds.append(race(*arguments))
    return pl.DataFrame(rounds).group_by("tensor", "rank").agg(pl.all().median(), rounds=pl.len())


def main() -> None:
    parser = parser_with_scale(__doc__)
    parser.add_argument("--only", choices=["candidates", "fit"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--panel", type=Path, action="append", default=[])
    arguments = parser.parse_args()
    with thread_pool(arguments.threads) as threads:
        if arguments.only != "fit":
            problem = problem_at(arguments.scale)
            print(f"{problem.cells.rows:,} synthetic rows in {len(problem.cells):,} cells")
            peer = RowByRow(problem, 1.0, threads)
            table = [candidates(problem, peer, rank) for rank in (10, 30)]
            show("The candidates of P1, P2, P3 and alpha", pl.DataFrame(table))
        if arguments.only != "candidates":
            race("to load the kernels", *planted_tensor((20, 20, 5), 500, 2), 2, threads)
            table = [
                raced("planted", *planted_tensor(**PLANTED, rank=r), r, threads) for r in (10, 30)
            ]
            for path in arguments.panel:
                rows = pl.read_parquet(path).with_columns(season=pl.col("date").dt.month())
                columns = Columns(Layout.of(rows.columns, {}).modes, "date", "season")
                table += [raced(path.stem, rows, columns, rank, threads) for rank in (10, 30)]
            show("The time to the error of cyclic ALS on hidden rows", pl.concat(table))


if __name__ == "__main__":
    main()
