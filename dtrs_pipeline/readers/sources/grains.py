"""The grain of each source file. Monthly, weekly and daily files may make up one panel."""

import re
from collections.abc import Iterable, Mapping

import polars as pl

from dtrs_model.panel.frequency import Frequency, Grain

# A grain, and for weekly sales their weekday.
Rhythm = tuple[Grain, int | None]
# Fewer dates than this show no grain.
FEWEST_DATES = 3


def frequencies_of(dates: Mapping[str, pl.Series], grain: Grain | None) -> dict[str, Frequency]:
    """Return a frequency for each file, from its distinct `dates`. Files of a grain share one.

    A file with too few dates is judged with those that are named like it, or else joins the files
    that its dates fit.
    """
    rhythms: dict[str, Rhythm | None] = dict.fromkeys(dates)
    if grain is None and len(dates) > 1:
        rhythms = {name: _rhythm(days) for name, days in dates.items()}
        families: dict[str, list[str]] = {}
        for name in (name for name, rhythm in rhythms.items() if rhythm is None):
            families.setdefault(re.sub(r"\d+", "0", name), []).append(name)
        pooled = [(names, pl.concat(dates[n] for n in names)) for names in families.values()]
        for names, days in pooled:
            rhythms |= dict.fromkeys(names, _rhythm(days))
        for names, days in pooled:
            if rhythms[names[0]] is None:
                rhythms |= dict.fromkeys(names, _fitting(days, rhythms, dates))
    frequencies: dict[str, Frequency] = {}
    for rhythm in (every := set(rhythms.values())):
        names = [name for name in dates if rhythms[name] == rhythm]
        own = rhythm[0] if rhythm and len(every) > 1 else grain
        frequencies |= dict.fromkeys(
            names, Frequency.detect(pl.concat(dates[n] for n in names), own)
        )
    return {name: frequencies[name] for name in dates}


def finest(frequencies: Iterable[Frequency]) -> Frequency:
    """Return the frequency that stands for all, as when a plan's dates are read."""
    every = list(dict.fromkeys(frequencies))
    own = max(every, key=lambda frequency: len(frequency.weekdays))
    first, last = min(each.first for each in every), max(each.last for each in every)
    return Frequency(own.grain, own.weekdays, first, last)


def _rhythm(dates: pl.Series) -> Rhythm | None:
    days = dates.unique().sort()
    gaps = days.diff().dt.total_days().drop_nulls()
    if len(days) < FEWEST_DATES:
        return None
    if (gaps >= 28).all() and 2 * (gaps <= 31).sum() >= len(gaps):
        return "monthly", None
    if (gaps == 7).sum() >= 0.8 * len(gaps):
        return "weekly", days.dt.weekday().mode().sort()[0]
    return ("daily", None) if 2 * (gaps < 5).sum() > len(gaps) else None


def _fitting(
    days: pl.Series, rhythms: Mapping[str, Rhythm | None], dates: Mapping[str, pl.Series]
) -> Rhythm | None:
    """Find the rhythm of other files that has room for `days`: one of theirs, if any."""
    shown = sorted(set(filter(None, rhythms.values())), key=lambda each: each[0] == "daily")
    for rhythm in shown:
        theirs = pl.concat(dates[name] for name in dates if rhythms[name] == rhythm)
        on_edges = (days.dt.day() == 1) | (days == days.dt.month_end())
        fits = {
            "monthly": on_edges | days.dt.day().is_in(theirs.dt.day().implode()),
            "weekly": days.dt.weekday() == (rhythm[1] or 0),
            "daily": days.is_not_null(),
        }
        # A lone day that follows on from daily sales is one more of them, though it be a first.
        if fits[rhythm[0]].all() and not (rhythm[0] != "daily" and _next_day(days, rhythms, dates)):
            return rhythm
    if not shown:
        return None
    return ("daily", None) if days.n_unique() >= FEWEST_DATES else shown[0]


def _next_day(
    days: pl.Series, rhythms: Mapping[str, Rhythm | None], dates: Mapping[str, pl.Series]
) -> bool:
    ends = [dates[name].sort()[-1] for name in dates if rhythms[name] == ("daily", None)]
    return any((days.sort()[0] - end).days == 1 for end in ends)
