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
from dtrs_model.tensor.competitors.cp import CPObjective, latest_period
from dtrs_model.tensor.competitors.gibbs import Draw, gibbs_sweep
from dtrs_model.tensor.request import Request
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.tensor.training import Training

# The chain starts from a ridge fit. This is the penalty of standard normal factors and unit noise.
START_PENALTY = 1.0


@dataclass(frozen=True)
class ChainSettings:
    """The settings that decide a fit. `BPTF` describes each."""

    rank: int
    draws: int
    burn_in: int
    seed: int

    def __post_init__(self) -> None:
        # The rank and the seed have the same rules as in DTRS.
        SolverSettings(self.rank, seed=self.seed)
        refuse_unless_whole("draws", self.draws, 1)
        refuse_unless_whole("burn_in", self.burn_in, 0)


@dataclass(frozen=True)
class FittedBPTF:
    """A sample from the posterior.

    Attributes:
        times: (periods,) the training times.
        draws: The states of the chain after its burn-in. They describe target / `scale`.
        scale: The root mean square of the training targets.
    """

    columns: Columns
    settings: ChainSettings
    modes: tuple[Mode, ...]
    timeline: Timeline
    times: Floats
    draws: list[Draw]
    scale: float

    @property
    def diagnostics(self) -> dict[str, bool]:
        return {}

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return the posterior predictive mean, and normal bounds at its variance.

        Given a draw, a new member's factors have the mean and covariance of its mode's prior. A
        time s steps from the latest training time has that time's factors as its mean, and s times
        the covariance of a step.
        """
        request = Request.encode(rows, self.columns, self.modes, self.timeline)
        period = latest_period(self.times, request.times)
        mean_gap = np.diff(self.times).mean() if len(self.times) > 1 else 1
        steps = np.abs(request.times - self.times[period]) / mean_gap
        # For each mode, time last: the (rows,) member, and the multiple of the prior's covariance.
        members = [*request.members.T.astype(np.intp), period]
        multipliers = [*(request.members.T == UNSEEN), steps]

        mean = np.zeros(len(rows))
        mean_square = np.zeros(len(rows))
        for draw in self.draws:
            # `UNSEEN` picks the last row, the prior's mean.
            pairs = zip(draw.factors, draw.priors, strict=True)
            tables = [np.vstack([factors, prior.mean]) for factors, prior in pairs]
            covariances = [np.linalg.inv(prior.precision) for prior in draw.priors]
            for chunk in request.chunks():
                factors = [t.take(m[chunk], axis=0) for t, m in zip(tables, members, strict=True)]
                value = reduce(np.multiply, factors) @ np.ones(self.settings.rank)
                mean[chunk] += value / len(self.draws)
                if levels:
                    uncertain = {n: (m[chunk], covariances[n]) for n, m in enumerate(multipliers)}
                    variance = draw.noise_variance + product_variance(factors, uncertain)
                    mean_square[chunk] += (value**2 + variance) / len(self.draws)
        sd = self.scale * np.sqrt(np.maximum(mean_square - mean**2, 0))
        return request.forecast_table(self.scale * mean, sd, levels)


class BPTF(Estimator[FittedBPTF]):
    """Bayesian probabilistic tensor factorisation (Xiong and others, 2010), a competitor of `DTRS`.

    It is a CP tensor with normal factors u, whose time factors w are a random walk:

        y(t) = sum_j u1_j ... ud_j w_j(t)  +  error

    The fit is by Gibbs sampling. Subgroups play no part. A new member has its mode's mean factors,
    and a future time those of the last training time. Intervals are normal, at the posterior
    predictive variance.

    Args:
        rank: The number r of components.
        draws: The sweeps of the sampler whose forecasts are averaged.
        burn_in: The sweeps before those.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the chain.

    Raises:
        InputError: If a setting is out of its range.

    Example:
        >>> from dtrs_model import BPTF, Simulation, simulate
        >>> data = simulate(Simulation(users=20, items=20))
        >>> model = BPTF(rank=3, draws=20).fit(data.train, data.columns)
        >>> model.predict(data.test, levels=[95]).columns[-5:]
        ['forecast', 'lower_95', 'upper_95', 'cold_start', 'unseen_group']
    """

    def __init__(
        self, rank: int = 3, draws: int = 50, burn_in: int = 10, n_jobs: int = -1, seed: int = 0
    ) -> None:
        self.settings = ChainSettings(rank, draws, burn_in, seed)
        self.n_jobs = n_jobs

    def _solve(
        self, training: Training, settings: ChainSettings, threads: int, start: FittedBPTF | None
    ) -> FittedBPTF:
        # The priors assume values of about unit size. Centring them would use up a component.
        cells = training.problem.cells
        scale = float(np.sqrt(cells.sum_of_squares / cells.rows)) or 1.0
        objective = CPObjective(training, threads, scale)
        random = np.random.default_rng(settings.seed)
        factors = objective.start(settings.rank, START_PENALTY, random)
        draws = []
        for sweep in range(settings.burn_in + settings.draws):
            draw = gibbs_sweep(objective, factors, random)
            factors = draw.factors
            if sweep >= settings.burn_in:
                draws.append(draw)
        return FittedBPTF(
            columns=training.columns,
            settings=settings,
            modes=training.modes,
            timeline=training.timeline,
            times=training.periods.times,
            draws=draws,
            scale=scale,
        )
