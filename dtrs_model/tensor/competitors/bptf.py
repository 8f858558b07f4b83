"""The Bayesian probabilistic tensor factorisation of Xiong and others (2010)."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import refuse_unless_whole
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.terms import product_variance
from dtrs_model.tensor.base import Estimator
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.competitors.cp import Tensor, latest_period
from dtrs_model.tensor.competitors.gibbs import Draw, sweep
from dtrs_model.tensor.request import Request
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.tensor.training import Training


@dataclass(frozen=True)
class ChainSettings:
    """The settings that decide a fit. `BPTF` describes each."""

    rank: int
    draws: int
    burn_in: int
    seed: int

    def __post_init__(self) -> None:
        SolverSettings(self.rank, seed=self.seed)
        refuse_unless_whole("draws", self.draws, 1)
        refuse_unless_whole("burn_in", self.burn_in, 0)


@dataclass(frozen=True)
class FittedBPTF:
    """The `draws` describe target / `scale`, at the training `times`."""

    columns: Columns
    settings: ChainSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    times: Floats
    draws: list[Draw]
    scale: float

    @property
    def outcome(self) -> dict[str, bool]:
        return {}

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return the posterior predictive mean, and normal bounds at its variance."""
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        period, gaps = latest_period(self.times, request.times), np.diff(self.times)
        steps = np.abs(request.times - self.times[period]) / (gaps.mean() if len(gaps) else 1)
        members = [*request.members.T.astype(np.intp), period]
        doubts = [*(request.members.T == UNSEEN), steps]
        mean, square = np.zeros((2, len(rows)))
        for draw in self.draws:
            # A new member has its mode's mean, which `UNSEEN` picks.
            pairs = zip(draw.factors, draw.priors, strict=True)
            tables = [np.vstack([factors, prior.mean]) for factors, prior in pairs]
            spreads = [np.linalg.inv(prior.precision) for prior in draw.priors]
            for chunk in request.chunks():
                factors = [t.take(m[chunk], axis=0) for t, m in zip(tables, members, strict=True)]
                value = reduce(np.multiply, factors) @ np.ones(self.settings.rank)
                mean[chunk] += value / len(self.draws)
                if levels:
                    unknown = {n: (doubt[chunk], spreads[n]) for n, doubt in enumerate(doubts)}
                    variance = draw.noise + product_variance(factors, unknown)
                    square[chunk] += (value**2 + variance) / len(self.draws)
        spread = self.scale * np.sqrt(np.maximum(square - mean**2, 0))
        return request.answer(self.scale * mean, spread, levels)


class BPTF(Estimator[FittedBPTF]):
    """A CP tensor with normal factors, whose time factors are a random walk, by Gibbs sampling.

        y = sum_j u1_j ... ud_j w_j(t)  +  error

    Subgroups play no part. A new member has its mode's mean, and a future time the last factors.

    Args:
        rank: The number r of components.
        draws: The sweeps whose forecasts are averaged.
        burn_in: The sweeps before those.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the chain.
    """

    def __init__(
        self, rank: int = 3, draws: int = 50, burn_in: int = 10, n_jobs: int = -1, seed: int = 0
    ) -> None:
        self.settings, self.n_jobs = ChainSettings(rank, draws, burn_in, seed), n_jobs

    def _solve(
        self, training: Training, settings: ChainSettings, threads: int, start: FittedBPTF | None
    ) -> FittedBPTF:
        # The priors assume values of about unit size. Centring them would use up a component.
        cells = training.problem.cells
        scale = float(np.sqrt(cells.squares / cells.rows)) or 1.0
        tensor, random = Tensor(training, threads, scale), np.random.default_rng(settings.seed)
        factors, draws = tensor.start(settings.rank, 1.0, random), []
        for number in range(settings.burn_in + settings.draws):
            draw = sweep(tensor, factors, random)
            factors = draw.factors
            draws += [draw] * (number >= settings.burn_in)
        known = (training.columns, settings, training.modes, training.timeline)
        return FittedBPTF(*known, training.periods.times, draws, scale)
