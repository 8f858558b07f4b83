"""The cost of the orders with costs, over the least that any policy can reach.

    python -m benchmarks.lost_sales

Each problem has one item with a known weekly demand, a lead time in weeks, a cost of 1 for a unit
that is left at the end of a week, and a cost for a unit of lost sales. Dynamic programming gives
the least long-run cost of a week, and exactly that of any other policy. The myopic policy orders
for the newsvendor's service level, as if each week were the last.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import polars as pl
from scipy.stats import geom, poisson

from benchmarks.panels import show
from dtrs_model.decisions.inventory.orders import paths_for
from dtrs_model.decisions.inventory.policies import FIGURES, Sources, Stock, order_lines
from dtrs_model.uncertainty.paths import Marginals, normal_scores
from dtrs_model.uncertainty.quantiles import KNOTS

DEMANDS = {"Poisson 1": poisson(1), "Poisson 5": poisson(5), "geometric 5": geom(1 / 6, loc=-1)}
LEAD_WEEKS = (1, 2, 3)
SHORTAGE_COSTS = (4, 19)
WEEKS = 16


@dataclass(frozen=True)
class Problem:
    """A state is the stock on hand, and what is due in each week before today's order."""

    demand: Any
    lead_weeks: int
    shortage_cost: float

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of a state's figures, and lastly of the order. No good policy needs more."""
        most = int(self.demand.ppf(self.shortage_cost / (self.shortage_cost + 1))) + 2
        return ((self.lead_weeks + 1) * most, *[most] * self.lead_weeks)

    def weekly_cost(self, orders: np.ndarray | None = None) -> float:
        """Return the long-run cost of a table of `orders` by state, or else the least of all."""
        stock = np.arange(self.shape[0])
        # (stock, left) the chance of what is left after a week's demand.
        left = self.demand.pmf(stock[:, None] - stock)
        left[:, 0] = self.demand.sf(stock - 1)
        leftovers = left @ stock
        cost = leftovers + self.shortage_cost * (self.demand.mean() - stock + leftovers)
        cost = cost.reshape(-1, *[1] * (self.lead_weeks - 1))
        next_stock = np.minimum(stock[:, None] + np.arange(self.shape[1]), stock[-1])

        value = np.zeros(self.shape[:-1])
        while True:
            by_order = np.tensordot(left, value[next_stock], 1)
            if orders is None:
                later = by_order.min(axis=-1)
            else:
                later = np.take_along_axis(by_order, orders[..., None], -1)[..., 0]
            gain = cost + later - value
            if np.ptp(gain) < 1e-5:
                return float(gain.mean())
            # Half a step, so that a policy which repeats itself settles too.
            value += (gain - gain.min()) / 2

    def orders(self, myopic: bool = False) -> np.ndarray:
        """Return the order of dtrs in every state."""
        states = np.indices(self.shape[:-1]).reshape(self.lead_weeks, -1).T
        ones = np.ones(len(states))
        service = ones * self.shortage_cost / (self.shortage_cost + 1)
        stock = Stock(
            lead_days=7 * self.lead_weeks * ones,
            owed=0 * ones,
            shelf_life=np.inf * ones,
            pack=ones,
            min_order=0 * ones,
            service=service,
            holding=ones * (np.nan if myopic else 1 / self.shortage_cost),
            paths=paths_for(service, np.zeros(len(states), bool)),
            first_due=self.lead_weeks * np.arange(len(states) + 1),
            due_days=np.tile(7.0 * np.arange(self.lead_weeks), len(states)),
            due_units=states.ravel().astype(float),
        )
        lines = np.arange(len(states))
        sources = Sources(lines, np.arange(len(lines) + 1), 0 * lines, np.full(len(lines), -1), 0.0)
        figures = order_lines(
            stock, sources, self._marginals(), normal_scores(0), 7.0, 0.0, 0, len(states)
        )
        orders = figures[:, FIGURES.index("order")].astype(int)
        return np.minimum(orders, self.shape[-1] - 1).reshape(self.shape[:-1])

    def _marginals(self) -> Marginals:
        mean = self.demand.mean()
        return Marginals(
            starts=7.0 * np.arange(WEEKS + 1),
            mean=np.full((1, WEEKS + 1), mean),
            std=np.full((1, WEEKS + 1), self.demand.std()),
            knots=np.tile(self.demand.ppf(KNOTS), (1, WEEKS + 1, 1)).astype(np.float32),
            cumulative=mean / 7 * np.arange(7 * WEEKS + 1)[None],
            later_rate=np.array([mean / 7]),
            rho=np.zeros(1),
            by_piece=np.ones(1, bool),
        )


def main() -> None:
    table = []
    for name, lead_weeks, shortage_cost in product(DEMANDS, LEAD_WEEKS, SHORTAGE_COSTS):
        problem = Problem(DEMANDS[name], lead_weeks, shortage_cost)
        least = problem.weekly_cost()
        table.append(
            {
                "demand": name,
                "lead weeks": lead_weeks,
                "shortage cost": shortage_cost,
                "least cost": least,
                "dtrs": problem.weekly_cost(problem.orders()) / least,
                "myopic": problem.weekly_cost(problem.orders(myopic=True)) / least,
            }
        )
    show("Cost over the least", pl.DataFrame(table))


if __name__ == "__main__":
    main()
