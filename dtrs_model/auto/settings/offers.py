"""The constants of `forecasting/offer_fits.py`, which serves the `paper` preset too."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OfferSettings:
    """Which offers run without a plan, and the chance of each."""

    # An offer's record is of a year, so that one which runs once a year is in it.
    record_months: int = 12
    # Origins lie up to `extra_months` further back than the horizon, so that its last period is
    # seen from several. But none is older than `oldest_origin_months`, since ranges change.
    extra_months: int = 6
    oldest_origin_months: int = 18
    # About so many origins are used. More would mostly count the same offers again.
    origins: int = 6
    # A class borrows this many offers from its parent class, since many classes are thin. A store's
    # weekday borrows as many rows.
    prior_offers: float = 20
    # The general odds that a silent item has ended count as this many of the history's like gaps.
    # That is more than `prior_offers`, since a class does not tell how long a product was silent.
    prior_gaps: float = 25
    # An item's rows in a period are shrunk toward those of all items, which count as this many
    # periods. It trades an item's own habit against its luck, and was set by judgement.
    prior_periods: float = 12
    # Offers with a lower chance are left out. They would be many rows for few units.
    least_chance: float = 0.02
    # Odds are raised by at most this factor, to stand in for items that have never sold. Where rows
    # are all but certain, no factor would be enough.
    largest_odds_factor: float = 5.0
    # Products with this share of the units do not end in one period in the usual course of things.
    range_change_share: float = 0.1
    # A gap must last this long to be an off-season or an end, and not a passing break.
    off_season_months: int = 3
    # A seasonal product has at least this many months that sold in both of the last two years, for
    # each that sold in only one.
    seasonal_overlap: float = 2
    # With this many rows on one day of the week, and none on another, a store is closed on that.
    closed_rows: int = 8
    # An item with a row in each of so many last periods is taken to have one in every period.
    steady_periods: int = 12

    # The rest are of `forecasting/reconciliation.py`, and were chosen on the years before those
    # that `python -m benchmarks.budgets` hides, and on other panels.
    # The total's growth is that of these last months over the year before, to this power.
    growth_months: int = 6
    growth_damping: float = 0.5
    # A total whose logarithm has strayed further has really changed, and is left to the model.
    largest_change: float = 0.2
    # Standard errors, of logarithms: the least s_T, then s_D and s_x.
    least_top_down_error: float = 0.02
    bottom_up_error: float = 0.2
    log_odds_error: float = 4.0
    # T gets at most this weight in the level, and half of that where s_T is so many times the
    # total's monthly noise. On validation, 0.6 to 1 and 1.5 to 3 did alike.
    most_top_down_weight: float = 0.6
    noise_multiple: float = 2.0
