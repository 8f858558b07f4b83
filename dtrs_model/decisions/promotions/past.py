"""What each past deal was worth. A *run* is an item's periods on deal, one after another.

    gain        = units - usual units          what sold, less the baseline of `baselines.py`
    rival units = gain * the share of a gain that the model finds to come from rivals
    later units = gain * the share that it finds missing in the period after
    net units   = gain - rival units - later units

So all follows from what really sold: a deal that moved nothing took nothing either. Each run is
set against the same time without it, with the rivals' deals as they were.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Bools, Floats, Ints, lexical_order, run_starts, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import on_threads
from dtrs_model.decisions.promotions import rivalry
from dtrs_model.decisions.promotions.baselines import Levels, levels_of
from dtrs_model.features.coding import Coder, EarlierCodes
from dtrs_model.features.costs import carried
from dtrs_model.features.deals import Deals
from dtrs_model.features.price_levels import shelf_codes
from dtrs_model.features.prices import CUT, CUT_BEFORE, PAID_RANGE, REGULAR
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel import blocks
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import COST, PAID_PRICE, SERIES, Layout
from dtrs_model.panel.sales import Sales

# Of a large panel, only so many of the last months are looked at.
LARGE_MONTHS = YEAR
# The rows that are worked on at once, which take some 450 bytes each.
PART_ROWS = 800_000
# How far a baseline trusts a row, where one without a deal has 1. Deals and stock-outs count only
# for an item that has nothing else. The period after a deal rests on the model's dip.
DEAL_TRUST = 1e-4
DIP_TRUST = 0.25
# A run goes on between rows that are so many days apart, as over a Sunday and a holiday.
LONGEST_GAP_DAYS = 3
# A gain that the model expects to be under this share of the usual units is too small to divide by.
LEAST_EXPECTED_GAIN = 0.03


def past_promotions(
    fitted: FittedForecaster, sales: Sales, regular: str | None, threads: int
) -> pl.DataFrame:
    """Return the table of `Forecaster.past_promotions`."""
    sales, parts = in_parts(fitted, sales)
    runs = partial(runs_in, fitted, sales, regular)
    return pl.concat(on_threads(runs, parts, threads))


def in_parts(fitted: FittedForecaster, sales: Sales) -> tuple[Sales, list[list[str]]]:
    """Return the sales to look at, and their stores in parts of about `PART_ROWS` rows.

    Rivals share a store, so no part needs another. Sales that can show no deal get one empty part.
    """
    layout = sales.layout
    if lacking := sorted({*fitted.layout.ids, *fitted.layout.covariates} - set(layout.columns)):
        raise InputError(f"The sales lack {', '.join(lacking)}, which the model has. Add that.")
    if "promotion" in layout.modes and "promotion" not in fitted.layout.modes:
        raise InputError("The model was fitted without promotion. Drop that column, or fit again.")
    if sales.calendar != fitted.calendar:
        raise InputError("The sales' weeks are dated on another day than the model's. Fit again.")
    if "promotion" not in layout.modes and not layout.covariates:
        return sales, [[]]
    if fitted.model.blocks or sales.counts("store")["rows_"].sum() > blocks.LARGE_ROWS:
        sales = sales.during(sales.dates[-sales.calendar.span(LARGE_MONTHS) :])
    stores = sales.counts("store").cast({"store": pl.String}).sort("store")
    part = (pl.col("rows_").cast(pl.Int64).cum_sum() - pl.col("rows_")) // PART_ROWS
    return sales, stores.group_by(part=part, maintain_order=True).agg("store")["store"].to_list()


def runs_in(
    fitted: FittedForecaster, sales: Sales, regular: str | None, stores: list[str]
) -> pl.DataFrame:
    """Return the runs of deals in some `stores`, in the order of their items and dates."""
    columns = _columns(sales.layout)
    if not stores:
        return pl.DataFrame(schema=columns)
    # Read once, since coding passes over the rows several times.
    rows = streamed(sales.rows.filter(pl.col("store").is_in(stores)))
    sales = replace(sales, rows=rows.lazy(), attributes={})
    past = _Past.of(fitted, sales.filled(fitted.settings.absent), regular)
    if not past.is_in_run.any():
        return pl.DataFrame(schema=columns)
    table = past.runs().select(list(columns)).cast(pl.Schema(columns)).fill_nan(None)
    return table.sort(*sales.layout.item_ids, "first")


def _columns(layout: Layout) -> dict[str, type[pl.DataType]]:
    units = ["units", "usual_units", "rival_units", "later_units", "net_units"]
    money = ["revenue_change"] if layout.prices else []
    if layout.has_cost:
        money.append("margin_change")
    evidence = ["std", "baseline_periods"]
    return {
        **dict.fromkeys(layout.item_ids, pl.String),
        **dict.fromkeys(("first", "last"), pl.Date),
        "promotion": pl.String,
        **dict.fromkeys((*units, *money, *evidence), pl.Float64),
    }


@dataclass(frozen=True)
class _Past:
    """Some stores' sales, in the order of their items and periods. A *cell* is one of each.

    Attributes:
        history: With the model's covariates, and `UNSEEN` for members that it does not know.
        given: With the columns of the sales, in the codes of the `coder`.
        item: (rows,) each one's.
    """

    fitted: FittedForecaster
    coder: Coder
    history: History
    given: History
    deals: Deals
    item: Ints

    @classmethod
    def of(cls, fitted: FittedForecaster, sales: Sales, regular: str | None) -> "_Past":
        coder = Coder.of(sales, fitted.settings.holidays, EarlierCodes.of(fitted))
        given = coder.as_given(sales)
        covariates, history = coder.learnt(given)
        known = {name: len(members) for name, members in fitted.spellings.items()}
        codes = {
            name: np.where(code < known.get(name, 0), code, UNSEEN)
            for name, code in history.codes.items()
        }
        model_rows = replace(history, codes=codes)
        if fitted.model.has_rivals:
            terms = fitted.model.rival_terms(model_rows)
            model_rows = replace(model_rows, covariates=history.covariates | terms)

        _, item = Grouping.of(given.codes, sales.layout.item_ids)
        # Only a further mode, such as a channel, leaves the rows in another order.
        order = lexical_order([item, history.period - history.period.min()])
        code = fitted.regular_promotion(regular) if "promotion" in codes else None
        deals = Deals(history[order], covariates, code)
        return cls(fitted, coder, model_rows[order], given[order], deals, item[order])

    @cached_property
    def cell(self) -> Ints:
        opens = np.zeros(len(self.item), int)
        opens[run_starts([self.item, self.history.period])[1:]] = 1
        return opens.cumsum()

    @cached_property
    def is_in_run(self) -> Bools:
        """Without exposure, nothing tells a deal's share of its period, and so it has all of it."""
        is_deal = self.deals.is_deal
        return is_deal if self.fitted.has_exposure else (sum_by(self.cell, is_deal) > 0)[self.cell]

    @cached_property
    def rows(self) -> Ints:
        """The places of the rows on deal."""
        return np.flatnonzero(self.is_in_run)

    @cached_property
    def follows_a_deal(self) -> Bools:
        """(rows,) whether the item was on deal in the period before."""
        first_rows = run_starts([self.cell])
        had_deal = sum_by(self.cell, self.is_in_run) > 0
        longest_gap = LONGEST_GAP_DAYS if self.history.calendar.period == "day" else 1
        is_next = np.diff(self.item[first_rows]) == 0
        is_next &= np.diff(self.history.period[first_rows]) <= longest_gap
        return np.append(False, is_next & had_deal[:-1])[self.cell]

    @cached_property
    def run(self) -> Ints:
        """(rows on deal,) each one's run."""
        opens_a_cell = np.diff(self.cell[self.rows], prepend=-1) > 0
        return np.cumsum(opens_a_cell & ~self.follows_a_deal[self.rows]) - 1

    @cached_property
    def without(self) -> History:
        """The rows on deal as they would have been without it, each for its whole period."""
        on_deal = self.history[self.rows]
        codes = dict(on_deal.codes)
        if self.deals.regular is not None:
            mode = self.fitted.mode("promotion")
            codes["promotion"] = np.full(len(on_deal), self.deals.regular)
            if mode.label:
                codes[mode.label] = mode.group_of[codes["promotion"]]
        terms = dict(on_deal.covariates)
        if CUT in terms:
            terms[REGULAR] = terms[REGULAR] + np.nan_to_num(terms[CUT]) - self.deals.cut[self.rows]
            terms[CUT_BEFORE] = np.where(self.follows_a_deal[self.rows], 0, terms[CUT_BEFORE])
        terms |= {name: np.full_like(terms[name], off) for name, off in self.deals.off().items()}
        exposure = on_deal.exposure
        if self.fitted.has_exposure:
            exposure = sum_by(self.cell, self.history.exposure)[self.cell[self.rows]]
        return replace(on_deal, codes=codes, covariates=terms, exposure=exposure)

    def runs(self) -> pl.DataFrame:
        """Work out the figures of each row on deal, and sum them by run."""
        history = self.history
        rows = self.rows
        run = self.run
        pattern = self._pattern(history).astype(float)
        levels = self._levels(pattern)
        share = (history.exposure / sum_by(self.cell, history.exposure)[self.cell])[rows]
        usual = levels.level[rows] * self._pattern(self.without) * share
        units = history.units[rows].astype(float)
        gain = units - usual
        expected = levels.level * pattern
        later = self._later_units(gain, expected[rows] - usual, usual)
        shares = rivalry.diverted(self.fitted.model, history[rows], self.without)

        def taken(worth: Floats) -> Floats:
            """Return what rivals lost, if each of their units has this `worth`."""
            return gain * np.sum(shares * self._rivals_worth(expected, worth), axis=0)

        rival = taken(np.ones(len(history)))
        by_row = {"units": units, "usual_units": usual, "rival_units": rival, "later_units": later}
        by_row["net_units"] = gain - rival - later
        for name, (worth, usual_worth) in self._unit_worths().items():
            own = np.where(units != 0, units * worth[rows], 0) - (usual + later) * usual_worth[rows]
            by_row[name] = own - taken(worth)
        figures = {name: sum_by(run, values) for name, values in by_row.items()}
        figures["std"] = np.sqrt(sum_by(run, levels.dispersion[rows] * usual))
        figures["baseline_periods"] = sum_by(run, levels.periods[rows]) / sum_by(run)
        return self._names().with_columns(**figures)

    def _pattern(self, rows: History) -> Floats:
        return rows.map_chunks(self.fitted.model.pattern, self.fitted.chunk_rows)

    def _levels(self, pattern: Floats) -> Levels:
        history = self.history
        trust = np.where(self.follows_a_deal, DIP_TRUST, 1.0)
        is_doubtful = self.is_in_run | _is_set_aside(history, self.fitted.model.set_aside)
        if history.in_stock is not None:
            is_doubtful |= history.in_stock < 1
        trust[is_doubtful] = DEAL_TRUST
        return levels_of(history, self.item, pattern, trust)

    def _later_units(self, gain: Floats, expected_gain: Floats, usual: Floats) -> Floats:
        """Return the model's dip after each run, in proportion to the real gain."""
        if CUT not in self.history.covariates:
            return np.zeros(len(gain))
        run = self.run
        without = self.without
        last_period = np.maximum.reduceat(without.period, run_starts([run]))
        last = np.flatnonzero(without.period == last_period[run])
        ends = without[last]
        cut = self.deals.cut[self.rows[last]]
        after_deal, after_none = (
            self._pattern(replace(ends, covariates=ends.covariates | {CUT_BEFORE: before}))
            for before in (cut, 0 * cut)
        )
        dip = np.zeros(len(gain))
        dip[last] = usual[last] * (1 - after_deal / np.maximum(after_none, 1e-30))

        gained = sum_by(run, gain)
        expected = sum_by(run, expected_gain)
        least = LEAST_EXPECTED_GAIN * sum_by(run, usual)
        # This is gained / expected, which fades to 0 where less than `least` was expected.
        return dip * (gained * expected / (expected**2 + least**2 + 1e-30))[run]

    @cached_property
    def _shelves_and_nests(self) -> tuple[Ints, Ints]:
        history = self.history
        codes = shelf_codes(history.codes) | rivalry.nests(self.fitted.model, history)
        codes["period"] = history.period - history.period.min()
        _, shelf = Grouping.of(codes, [name for name in codes if name != "nest"])
        return shelf, Grouping.of(codes | {"shelf": shelf}, ["shelf", "nest"])[1]

    def _rivals_worth(self, expected: Floats, worth: Floats) -> Floats:
        """Return (2, rows on deal) the mean `worth` of a unit of their close and far rivals.

        Where those have none, it is that of the whole shelf. Without any rival it is 0.
        """
        if not self.fitted.model.has_rivals:
            return np.zeros((2, len(self.rows)))
        groups = (self.cell, *reversed(self._shelves_and_nests))

        def of_rivals(values: Floats) -> Floats:
            own, nest, shelf = (sum_by(group, values)[group[self.rows]] for group in groups)
            return np.array([nest - own, shelf - nest])

        weight = np.where(np.isnan(worth), 0, expected)
        sums = of_rivals(weight * np.nan_to_num(worth))
        weights = of_rivals(weight)
        has_rivals = of_rivals(np.ones(len(worth))).sum(axis=0) > 0
        with np.errstate(invalid="ignore", divide="ignore"):
            of_shelf = sums.sum(axis=0) / weights.sum(axis=0)
            of_shelf = np.where(np.isfinite(of_shelf), of_shelf, np.nan_to_num(worth[self.rows]))
            return np.where(weights > 1e-9, sums / weights, of_shelf) * has_rivals

    def _unit_worths(self) -> dict[str, tuple[Floats, Floats]]:
        """Return for each measure of money what a unit of each row earned, and would usually."""
        given = self.given.covariates
        if "price" not in given:
            return {}
        usually = partial(carried, counts=~self.is_in_run, item=self.item)
        listed = np.exp(given["price"], dtype=float)
        regular = listed / np.exp(self.deals.cut)
        regular = np.where(np.isnan(regular), usually(listed), regular)
        paid = np.where(np.isnan(listed), regular, listed)
        if PAID_PRICE in given:
            share = given[PAID_PRICE] / listed
            share[~((PAID_RANGE[0] < share) & (share < PAID_RANGE[1]))] = np.nan
            usual_share = np.nan_to_num(usually(share), nan=1)
            paid *= np.where(np.isnan(share), usual_share, share)
            regular *= usual_share
        worths = {"revenue_change": (paid, regular)}
        if self.coder.layout.has_cost:
            usual_cost = usually(given[COST])
            cost = np.where(np.isnan(given[COST]), usual_cost, given[COST])
            usual_cost = np.where(np.isnan(usual_cost), cost, usual_cost)
            worths["margin_change"] = (paid - cost, regular - usual_cost)
        return worths

    def _names(self) -> pl.DataFrame:
        """Return each run's ids and dates, and the name of the deal under which it sold most."""
        rows = self.rows
        run = self.run
        given = self.given
        starts = run_starts([run])
        first = rows[starts]
        last = rows[np.append(starts[1:], len(rows)) - 1]
        is_deal = self.deals.is_deal[rows]
        main = rows[np.lexsort((-given.units[rows], ~is_deal, run))[starts]]

        kind, covariates = self.deals.kinds(main)
        name = pl.Series("promotion", list(covariates))[kind]
        ids = {mode.name: mode.ids[given.codes[mode.name][main]] for mode in self.coder.modes}
        if "promotion" in ids:
            name = ids["promotion"].zip_with(pl.Series(self.deals.is_promoted[main]), name)
        start = int(given.period.min())
        dates = self.fitted.dates(start, given.origin)["date"]
        ends = {
            "first": dates[given.period[first] - start],
            "last": dates[given.period[last] - start],
        }
        return pl.DataFrame(ids | ends | {"promotion": name})


def _is_set_aside(history: History, record: SetAside | None) -> Bools:
    """Tell which rows lie in the periods that the model did not take as demand."""
    if record is None or not len(record.first):
        return np.zeros(len(history), bool)
    lengths = record.last.astype(int) - record.first + 1
    step = np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)
    start = min(int(record.first.min()), int(history.period.min()))
    codes = {mode: getattr(record, mode).repeat(lengths) for mode in SERIES}
    codes["period"] = record.first.repeat(lengths) + step - start
    cells, _ = Grouping.of(codes, list(codes))
    return cells.find(history.codes | {"period": history.period - start}) != UNSEEN
