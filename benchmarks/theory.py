"""The paper's two theorems, checked by simulation.

    python -m benchmarks.theory [--replications 200]

Theorem 1: the error of the fitted surface falls as more cells are observed. Theorem 2: given the
true factors, the spline coefficients are normal with the sandwich covariance, under any working
correlation, and most precise under the true one.
"""

import argparse
from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.panels import show
from dtrs_model import DTRS, Simulation, Spline, simulate
from dtrs_model.solver.covariance import (
    CORRELATIONS,
    Whitening,
    WorkingCovariance,
    estimate_covariance,
)
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.sandwich import phi_and_psi, sandwich_covariance
from dtrs_model.solver.shards import Shard
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Term
from dtrs_model.tensor.simulation import SUBGROUP_FACTORS, individual_trends, subgroup_trends
from dtrs_model.tensor.training import Training


def surface_error(design: Simulation, seed: int) -> dict:
    data = simulate(design, seed)
    rows = DTRS(penalty=1.0).fit(data.train, data.columns, (0, 1)).predict(data.train)
    error = ((rows["forecast"] - rows["truth"]) ** 2).mean() ** 0.5
    return {"cells": rows.n_unique(list(data.columns.modes)), "error": error}


def coefficient_errors(design: Simulation, seed: int) -> list[dict]:
    """Estimate gamma alone, without a penalty, under each working correlation.

    One quadratic for each trend keeps gamma identified. Its true value is the projection of the
    true trends on that basis, and the targets are made from it.
    """
    data = simulate(design, seed)
    spline = Spline(knots=0)
    training = Training.encode(data.train.lazy(), data.columns, spline, None)
    periods = training.periods
    bases = training.problem.bases
    own_group = (np.arange(len(periods.times)), periods.group_of)
    trends = (individual_trends(periods.times), subgroup_trends(periods.times)[own_group][:, None])
    factors = (
        tuple(data.factors[m.name][list(map(int, m.members))] for m in training.modes),
        tuple(SUBGROUP_FACTORS[m.name][list(map(int, m.groups)), None] for m in training.modes),
    )
    parts = zip(factors, bases, trends, strict=True)
    true = tuple(Term(f, np.linalg.lstsq(basis, trend)[0]) for f, basis, trend in parts)
    # What the basis cannot express is taken off the targets: it is all that noiseless ones leave.
    exact = Training.encode(data.train.lazy().with_columns(y="truth"), data.columns, spline, None)
    shards = Objective(exact.problem, WorkingCovariance()).over_shards(_residuals, true)
    cells = training.problem.cells
    left = np.concatenate(list(shards))
    problem = replace(training.problem, cells=replace(cells, target=cells.target - left))

    def estimate(objective: Objective) -> tuple[tuple[Term, Term], np.ndarray]:
        scores = [objective.normal_equations(true, t).scores[-1] for t in (INDIVIDUAL, SUBGROUP)]
        error = np.linalg.solve(phi_and_psi(objective, true)[1], np.concatenate(scores))
        steps = zip(true, np.split(error, [true[0].coefficients.size]), strict=True)
        return tuple(t.moved(-1, step.reshape(t.coefficients.shape)) for t, step in steps), error

    plain = Objective(problem, WorkingCovariance())
    results = []
    residuals = plain.residual_sums(estimate(plain)[0])
    for working in CORRELATIONS:
        objective = Objective(problem, estimate_covariance(residuals, working, 0))
        terms, errors = estimate(objective)
        spreads = np.sqrt(np.diag(sandwich_covariance(objective, terms, 0)))
        results += [
            {"errors": design.errors, "working": working, "seed": seed, "coefficient": n}
            | {"error": error, "covered": abs(error) <= 1.96 * spread}
            for n, (error, spread) in enumerate(zip(errors, spreads, strict=True))
        ]
    return results


def _residuals(
    whitening: Whitening, trends: np.ndarray, shard: Shard, factors: np.ndarray
) -> np.ndarray:
    return shard.residuals(whitening, factors, trends)


def coefficient_table(designs: list[Simulation], replications: int) -> pl.DataFrame:
    """`relative_error` is the geometric mean of each error over that under independence."""
    runs = (coefficient_errors(design, seed) for design in designs for seed in range(replications))
    rows = pl.DataFrame([row for run in runs for row in run])
    size = pl.col("error").abs().log()
    against = size - size.first().over("errors", "seed", "coefficient")
    by_fit = rows.with_columns(against=against).group_by("errors", "working", maintain_order=True)
    return by_fit.agg(coverage=pl.mean("covered"), relative_error=pl.mean("against").exp())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    count = parser.parse_args().replications
    rows = [
        {"missing": missing} | surface_error(Simulation(missing=missing, new_items=0), seed)
        for missing in (0.99, 0.98, 0.95, 0.9, 0.8)
        for seed in range(max(count // 20, 1))
    ]
    means = pl.DataFrame(rows).group_by("missing", maintain_order=True).mean()
    show("RMSE of the fitted surface against the true one", means)
    designs = [Simulation(errors, users=50, items=50) for errors in ("independence", "ar1")]
    show("Spline coefficients, given the true factors", coefficient_table(designs, count))


if __name__ == "__main__":
    main()
