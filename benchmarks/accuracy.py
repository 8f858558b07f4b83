"""Compare `auto` with `paper`, simple baselines, AutoETS and LightGBM, and take it apart.

    python -m benchmarks.accuracy FOLDER [PANEL ...]

Needs the `benchmark` extra. The peers' forecasts are kept in .benchmark_cache/.
"""

import argparse
import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import peers
from benchmarks.panels import CACHE, Case, find_cases, show
from dtrs_model import Forecaster, score
from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.part import parts_of_type
from dtrs_model.evaluation.baselines import Baselines

PEERS = ("mean_12", "mean_3", "seasonal_naive", "auto_ets", "lightgbm")


def cached(case: Case, peer: Callable[..., np.ndarray]) -> np.ndarray:
    code = hashlib.sha256(Path(peers.__file__).read_bytes()).hexdigest()[:8]
    path = CACHE / f"{case.fingerprint}-{peer.__name__}-{code}.npy"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        np.save(path, peer(*case.load()))
    return np.load(path)


def ablation(forecaster: Forecaster, plan: pl.DataFrame) -> dict[str, np.ndarray]:
    """Forecast with parts of a fitted model left out. New members keep their peers' rate."""
    fitted = forecaster.fitted
    rows = fitted.encode(plan)
    model = fitted.model.model
    shares = fitted.model.shares
    by_submodel = model.forecasts(rows)[0]
    local = model.local.name
    shared = [part.name for part in parts_of_type(DynamicEffect, model.parts)]

    def alone(submodel: str, *without: str) -> np.ndarray:
        return model.forecasts(rows, without)[0][:, list(model.submodels).index(submodel)]

    others = np.array([name != "factors" for name in model.submodels]) * (shares + 1e-9)
    return {
        "baseline": alone("plain", local, *shared),
        "baseline, shared dynamic effects": alone("plain", local),
        "baseline, shared dynamic effects, factors": alone("factors", local),
        **{f"{name} submodel": alone(name) for name in reversed(model.submodels)},
        "blend without factors": by_submodel @ others / others.sum(),
        "blend in equal shares": by_submodel.mean(axis=1),
    }


def measure(case: Case) -> tuple[list[dict], dict]:
    history, hidden, layout = case.load()
    auto, paper = (Forecaster(preset, case.horizon).fit(history) for preset in ("auto", "paper"))
    rows = Baselines(history, layout).added(auto.predict(hidden, [50, 80, 95]))
    forecasts = {
        "auto": rows["forecast"],
        "paper": paper.predict(hidden)["forecast"],
        "mean_12": rows["mean_12"],
        "mean_3": Baselines(history, layout).recent_mean(hidden, 3),
        "seasonal_naive": rows["seasonal_naive"],
        "auto_ets": cached(case, peers.auto_ets),
        "lightgbm": cached(case, peers.lightgbm),
        **ablation(auto, hidden),
    }
    errors = [
        {"case": case.name, "method": method}
        | score(hidden.select("units", forecast=values)).select("wape", "rmse").row(0, named=True)
        for method, values in forecasts.items()
    ]
    usual = auto.predict()
    known = hidden.join(history, on="product", how="semi")
    facts = score(rows).select("bias", "^coverage_.*$").row(0, named=True)
    facts["total_without_plan"] = usual["forecast"].dot(usual["weight"]) / known["units"].sum() - 1
    facts["factor_share"] = auto.tuning.table().filter(path="factors")["share"].item()
    return errors, {"case": case.name} | facts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panels", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    results = [measure(case) for case in find_cases(arguments.folder, arguments.panels)]
    errors = pl.DataFrame([row for rows, _ in results for row in rows])
    method = pl.col("method")
    main_methods = ("auto", "paper", *PEERS)

    def by_case(measure: str) -> pl.DataFrame:
        return errors.filter(method.is_in(main_methods)).pivot(
            "method", index="case", values=measure
        )

    show("WAPE", by_case("wape"))
    show("RMSE", by_case("rmse"))
    show("auto's bias, coverage, and error of the total", pl.DataFrame([f for _, f in results]))
    ratios = errors.with_columns(
        pl.col(name) / pl.col(name).filter(method.is_in(PEERS)).min().over("case")
        for name in ("wape", "rmse")
    )
    summary = ratios.group_by("method", maintain_order=True).agg(
        pl.col("wape", "rmse").log().mean().exp(), worst_wape=pl.max("wape")
    )
    show("Relative to each case's best peer: geometric means, and the worst case", summary)
    with_and_without = ratios.filter(method.is_in(["auto", "blend without factors"]))
    show(
        "What the factors earn: WAPE", with_and_without.pivot("method", index="case", values="wape")
    )


if __name__ == "__main__":
    main()
