"""The periods that the source files cover, told from their dates alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta

import polars as pl
from propcache import cached_property

from dtrs_model import InputError
from dtrs_model.panel.calendar import MONTHS, WEEKDAYS, Calendar, Period, Weekday
from dtrs_model.panel.frequency import Frequency, gap_notice
from dtrs_model.panel.splits import SPLITS
from dtrs_pipeline import limits
from dtrs_pipeline.readers.cells.names import meanings_in
from dtrs_pipeline.readers.questions import Question, UnsureError
from dtrs_pipeline.readers.sources.grains import finest, frequencies_of
from dtrs_pipeline.settings import Settings

# Each with its days, and the days that hold three whole ones.
SHORTER_PERIODS: tuple[tuple[Period, int, int], ...] = (("week", 7, 28), ("day", 1, 3))


@dataclass(frozen=True)
class Coverage:
    """The distinct `days` of each file, by its name. IRI dates a week by its last day."""

    days: Mapping[str, pl.Series]
    settings: Settings
    is_iri: bool

    @cached_property
    def frequencies(self) -> dict[Frequency, list[str]]:
        """The files of each frequency."""
        if self.settings.input.database:
            # They are the months of one table.
            days = pl.concat(self.days.values())
            return {Frequency.detect(days, self.settings.sales.grain): list(self.days)}
        sources: dict[Frequency, list[str]] = {}
        for name, frequency in frequencies_of(self.days, self.settings.sales.grain).items():
            sources.setdefault(frequency, []).append(name)
        return sources

    @cached_property
    def frequency(self) -> Frequency:
        return finest(self.frequencies)

    @cached_property
    def calendar(self) -> Calendar:
        """That of the coarsest files, so that weekly ones keep their dates beside daily ones."""
        options = self.settings.forecast
        coarsest = min(self.frequencies, key=lambda each: len(each.weekdays))
        try:
            return coarsest.calendar(options.period, options.week_start or self._start_of(coarsest))
        except InputError as error:
            raise InputError(f"{self.frequencies[coarsest][0]}: {error}") from None

    def _start_of(self, frequency: Frequency) -> Weekday | None:
        """Return the first day of weeks that are known to be dated by their last."""
        says_end = "end" in meanings_in(self.settings.columns.get("date", ""))
        dated_by = self.settings.reading.dated_by or ("end" if says_end else "start")
        if frequency.grain == "weekly" and dated_by == "end":
            return WEEKDAYS[(frequency.weekdays[0] + 1) % 7]
        return "monday" if self.is_iri else None

    @cached_property
    def incomplete(self) -> date | None:
        """The last period, if any of the files that reach it still has lines due in it."""
        last = max(each.placing(self.calendar).date_of(each.last) for each in self.frequencies)
        due = any(each.incomplete(self.calendar) == last for each in self.frequencies)
        return last if due else None

    def dated(self, lines: pl.DataFrame) -> pl.DataFrame:
        """Give lines that have a `source` and a `date` the date of their `period`."""
        periods = (
            pl.when(pl.col("source").is_in(sources)).then(each.placing(self.calendar).dates())
            for each, sources in self.frequencies.items()
        )
        return lines.with_columns(period=pl.coalesce(periods))

    def periods_of(self, names: Iterable[str]) -> list[date]:
        """Return the periods that some files have lines in, in order."""
        files = [self.days[n].to_frame("date").with_columns(source=pl.lit(n)) for n in names]
        return self.dated(pl.concat(files))["period"].unique().sort().to_list() if files else []

    def ask_for_a_shorter_period(self, count: int) -> None:
        """Raise if `count` periods are too few for a run, but shorter ones would be enough."""
        sales, period = self.frequency, self.calendar.period
        limited = self.settings.input.first_month or self.settings.input.last_month
        days = (sales.last - sales.first).days + 1
        choices = {
            str(shorter): f"the sales cover {days // length} {shorter}s"
            for shorter, length, least in SHORTER_PERIODS
            if length < self.calendar.days and days >= least
            if not any(each.is_coarser_than(shorter) for each in self.frequencies)
        }
        if count < len(SPLITS) and choices and not limited:
            raise UnsureError(
                f"The sales cover {count} complete {period}(s), from {sales.first} to "
                f"{sales.last}. At least {len(SPLITS)} are needed, so that some can be held out.",
                Question("forecast.period", "Which shorter period is to be forecast?", choices),
            )

    @cached_property
    def dates(self) -> list[date]:
        """The periods that are over, and within the settings' range."""
        calendar, seen = self.calendar, self.periods_of(self.days)
        dates = [day for day in seen if day != self.incomplete and is_chosen(day, self.settings)]
        if not dates:
            self.ask_for_a_shorter_period(0)
            raise InputError(
                f"No complete {calendar.period} is left: the sales run from {self.frequency.first} "
                f"to {self.frequency.last}. Check --from and --to, or add more history."
            )
        if dates[-1].year - dates[0].year > limits.SPAN_YEARS:
            raise InputError(
                f"The sales run from {calendar.key(dates[0])} to {calendar.key(dates[-1])}, and "
                f"the limit is {limits.SPAN_YEARS} years. Correct the dates, or give --from "
                "and --to."
            )
        if notice := gap_notice(dates, calendar):
            raise InputError(notice)
        return dates

    @property
    def later_days(self) -> int:
        """How many days the lines go on for after the `dates`, unless the settings cut those."""
        frequency = self.frequency
        if not is_chosen(frequency.last, self.settings):
            return 0
        if self._start_of(frequency):
            frequency = replace(frequency, last=frequency.last - timedelta(6))
        return frequency.days_after(self.calendar, self.dates[-1])

    @cached_property
    def months(self) -> dict[date, list[date]]:
        """The `dates` by the month that they fall in, which is how the panel is stored."""
        months: dict[date, list[date]] = {}
        for day in self.dates:
            months.setdefault(day.replace(day=1), []).append(day)
        return months


def is_chosen(day: date, settings: Settings) -> bool:
    """Whether `day` lies within `input.first_month` and `input.last_month`."""
    month, chosen = MONTHS.key(day), settings.input
    return (chosen.first_month or month) <= month <= (chosen.last_month or month)
