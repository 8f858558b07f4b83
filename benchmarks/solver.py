"""The solver against row-by-row ALS: the cost of all blocks' candidates, and of a whole fit.

python -m benchmarks.solver [--scale 0.1] [--only candidates|fit] [--threads 2]
"""

import time
from dataclasses import replace
from unittest import mock

import numpy as np
import polars as pl

from benchmarks.panels import show
from benchmarks.row_by_row import RowByRow
from benchmarks.sample import panel, parser_with_scale, seconds
from dtrs_model import Columns, Spline
from dtrs_model.common.workers import own_threads
from dtrs_model.estimator.training import Training
from dtrs_model.panel.layout import STANDARD_MODES
from dtrs_model.solver.covariance import WorkingCovariance
from dtrs_model.solver.fit import SolverSettings, solve
from dtrs_model.solver.objective import NormalEquations, Objective, Problem
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term, Terms, replaced

PENALTY = 10.0
CLOSE = 1.005


def problem_at(scale: float) -> Problem:
    rows = panel(scale).with_columns(season=pl.col("date").dt.month())
    return Training.encode(rows, Columns(STANDARD_MODES, "date", "season"), Spline(), None).problem


def random_terms(problem: Problem, rank: int, seed: int = 0) -> Terms:
    draw = np.random.default_rng(seed).standard_normal
    return tuple(
        Term(tuple(draw((size, r)) for size in sizes), draw((basis.shape[1], r)))
        for sizes, basis, r in zip(problem.sizes, problem.bases, (rank, 1), strict=True)
    )


def candidates(problem: Problem, peer: RowByRow, rank: int) -> dict:
    terms, threads, rows = random_terms(problem, rank), peer.threads, len(problem.cells.target)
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
    tasks["peer"] = lambda: peer.normal_equations(terms, INDIVIDUAL, targets).candidates(PENALTY)
    gains = ([candidate.gain for candidate in tasks[name]()] for name in ("dtrs", "peer"))
    np.testing.assert_allclose(*gains, rtol=1e-6)
    taken = dict(zip(tasks, seconds(*tasks.values(), repeats=5), strict=True))
    cost = {f"{name} core-ns/row": taken[name] * threads / rows * 1e9 for name in ("dtrs", "peer")}
    others = {f"{name} / dtrs": taken[name] / taken["dtrs"] for name in list(tasks)[:0:-1]}
    return {"rank": rank} | cost | others


def plain_mbi(peer: RowByRow, settings: SolverSettings) -> list[tuple[float, float]]:
    """Return the time and objective after each iteration of MBI from a random start."""
    began, target = time.perf_counter(), peer.problem.cells.target
    terms, course = random_terms(peer.problem, settings.rank, settings.seed), []
    fits = [peer.predict(terms, which) for which in (INDIVIDUAL, SUBGROUP)]
    for _ in range(settings.max_iter):
        improvement = 0.0
        for which in (INDIVIDUAL, SUBGROUP):
            equations = peer.normal_equations(
                terms, which, peer.targets(target - fits[1 - which], which)
            )
            best = max(equations.candidates(settings.penalty), key=lambda each: each.gain)
            terms = replaced(terms, which, terms[which].moved(best.block, best.step))
            fits[which] = peer.predict(terms, which)
            errors = target - fits[0] - fits[1]
            value = peer.precision * (errors @ errors) + _ridge(terms)
            improvement = max(improvement, best.gain / (value + best.gain))
        course.append((time.perf_counter() - began, value))
        if improvement < settings.tol:
            break
    return course


def whole_fit(problem: Problem, settings: SolverSettings, threads: int) -> dict:
    """Both minimise equation (3) at the variance that dtrs ends with."""
    passes, one_pass = [], Objective.normal_equations

    def watched(objective: Objective, terms: Terms, which: int) -> NormalEquations:
        equations = one_pass(objective, terms, which)
        if objective.problem is problem:
            passes.append(
                (time.perf_counter() - began, equations.loss / equations.precision, _ridge(terms))
            )
        return equations

    with mock.patch.object(Objective, "normal_equations", watched):
        began = time.perf_counter()
        variance = solve(problem, settings, threads).covariance.variance
    ours = [(at, squares / variance + ridge) for at, squares, ridge in passes]
    theirs = plain_mbi(RowByRow(problem, variance, threads), settings)
    goal = CLOSE * theirs[-1][1]
    mine, plain = (
        next((at for at, value in each if value <= goal), np.nan) for each in (ours, theirs)
    )
    return {
        "seed": settings.seed,
        "plain: s to goal": plain,
        "dtrs: s to goal": mine,
        "speed-up": plain / mine,
        "plain: s to stop": theirs[-1][0],
        "dtrs: s to stop": ours[-1][0],
        "final objective, dtrs / plain": ours[-1][1] / theirs[-1][1],
    }


def _ridge(terms: Terms) -> float:
    return PENALTY * sum(term.squared_norm for term in terms)


def main() -> None:
    parser = parser_with_scale(__doc__)
    parser.add_argument("--only", choices=["candidates", "fit"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    problem = problem_at(arguments.scale)
    print(f"{len(problem.cells.target):,} synthetic rows in {len(problem.cells):,} cells")
    with own_threads(arguments.threads) as threads:
        if arguments.only != "fit":
            peer = RowByRow(problem, 1.0, threads)
            table = [candidates(problem, peer, rank) for rank in (10, 30)]
            show("The candidates of P1, P2, P3 and alpha", pl.DataFrame(table))
        if arguments.only != "candidates":
            # Compiles or loads the kernels of both.
            whole_fit(problem_at(0.002), SolverSettings(10, PENALTY, max_iter=1), threads)
            runs = (SolverSettings(10, PENALTY, seed=seed) for seed in range(arguments.seeds))
            table = [whole_fit(replace(problem), settings, threads) for settings in runs]
            show(
                "Rank 10. The goal is within 0.5% of plain MBI's last objective",
                pl.DataFrame(table),
            )


if __name__ == "__main__":
    main()
