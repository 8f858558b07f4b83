"""The parsed extracts together: their periods, totals and layout."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl
import pyarrow as pa
from propcache import cached_property

from dtrs_model import InputError
from dtrs_model.panel.aggregation import regular_promotion
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.frequency import Frequency
from dtrs_model.panel.layout import COST, STANDARD_MODES, Layout
from dtrs_model.panel.spelling import known_spellings, respelled, spelling_notice
from dtrs_pipeline.readers.cells.names import is_named
from dtrs_pipeline.readers.lists.lookups import read_lookups
from dtrs_pipeline.readers.panel.batches import Batch, Files
from dtrs_pipeline.readers.panel.coverage import Coverage, is_chosen
from dtrs_pipeline.readers.panel.drivers import refuse_mixed_drivers
from dtrs_pipeline.readers.panel.repeats import Rule
from dtrs_pipeline.readers.panel.spellings import Spellings, find_spellings, names_in
from dtrs_pipeline.readers.sources.delivery import some_of
from dtrs_pipeline.readers.sources.extracts import part_schema
from dtrs_pipeline.readers.sources.iri.format import PROMOTION_IDS
from dtrs_pipeline.settings import DATE_PARTS, MONEY, Settings
from dtrs_pipeline.workspace.files import digest

BATCH_LINES = 1_000_000


@dataclass(frozen=True)
class Extracts:
    """The parsed sources in `cache`, as `ledger` lists them."""

    cache: Path
    ledger: pl.DataFrame
    settings: Settings

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(dates_by_source(self.ledger), self.settings, self.is_iri)

    @property
    def calendar(self) -> Calendar:
        return self.coverage.calendar

    @cached_property
    def grain(self) -> str:
        return " and ".join(dict.fromkeys(each.grain for each in self.coverage.frequencies))

    @property
    def months(self) -> list[date]:
        return list(self.coverage.months)

    @cached_property
    def dated(self) -> pl.DataFrame:
        """The ledger with each entry's `period`, and whether that is `used` in the panel."""
        ledger = self.coverage.dated(self.ledger)
        return ledger.with_columns(used=pl.col("period").is_in(self.coverage.dates))

    @cached_property
    def totals(self) -> pl.DataFrame:
        """The `lines`, `units` and `days` of each period in use, as the files have them."""
        by_period = self.dated.filter("used").rename({"date": "day"}).group_by(date="period")
        parts = pl.col("digest").unique(maintain_order=True)
        return by_period.agg(pl.sum("lines", "units"), parts, days=pl.n_unique("day")).sort("date")

    @cached_property
    def is_iri(self) -> bool:
        return bool(self.ledger["promotion"].is_in(PROMOTION_IDS).all())

    @cached_property
    def regular(self) -> str:
        ledger = self.ledger.with_columns(
            pl.col("promotion").replace(self.spellings.get("promotion", {}))
        )
        if (chosen := self.settings.sales.regular_promotion) is None:
            return PROMOTION_IDS[0] if self.is_iri else regular_promotion(ledger)
        known = ledger["promotion"].unique().sort()
        if (name := known_spellings(pl.Series([chosen]), known).get(chosen, chosen)) not in known:
            raise InputError(
                f"sales.regular_promotion is {chosen!r}; the sales have {known.head(10).to_list()}."
            )
        return name

    @cached_property
    def latest_label_wins(self) -> bool:
        """IRI's own store lists disagree now and then, and its users cannot mend them."""
        rule = self.settings.sales.label_changes
        return rule == "latest" or (rule is None and self.is_iri)

    def repeats(self, frequency: Frequency) -> Rule:
        """Monthly and weekly figures are sums already. With other dates, each month is judged."""
        ledger = self.ledger.filter(pl.col("source").is_in(self.coverage.frequencies[frequency]))
        weekdays = ledger["date"].unique().dt.weekday() - 1
        weekly = frequency.grain == "weekly" and weekdays.is_in(frequency.weekdays).all()
        usual: Rule = "refuse" if weekly or frequency.grain == "monthly" else None
        if "transactions" in ledger.columns and ledger["transactions"].any():
            usual = "transactions"
        return self.settings.sales.repeats or usual

    @cached_property
    def parts(self) -> list[Path]:
        return [self.cache / part for part in self.ledger["part"].unique(maintain_order=True)]

    @cached_property
    def names(self) -> dict[str, pl.Series]:
        return (
            {} if self.is_iri and not self.settings.lookups else names_in(self.parts, self.layout)
        )

    @cached_property
    def spellings(self) -> Spellings:
        return {} if self.is_iri else find_spellings(self.parts, self.layout, self.names)

    @cached_property
    def _lookups(self) -> tuple[list[pl.DataFrame], list[str]]:
        """Each lookup in the spelling of the sales, and notices."""
        known = {
            column: names.replace(self.spellings.get(column, {}))
            for column, names in self.names.items()
        }
        notices: list[str] = []
        found = [respelled(pairs, known) for pairs in read_lookups(self.settings, notices)]
        notices += [f"In the lookups, {notice}" for _, own in found for notice in own]
        return [pairs for pairs, _ in found], notices

    @property
    def lookups(self) -> list[pl.DataFrame]:
        return self._lookups[0]

    @cached_property
    def layout(self) -> Layout:
        """The layout of the lines, which all sources must share."""
        parts = self.ledger.unique("part", keep="first", maintain_order=True)["source", "part"]
        schemas = [(source, part_schema(self.cache / part)) for source, part in parts.iter_rows()]
        # A member without a label in one file has the label that another gives it.
        drivers, modes = self.settings.drivers, {*self.settings.roles} - {*STANDARD_MODES.values()}
        refuse_mixed_drivers(schemas, drivers, self.is_iri)
        columns = {frozenset(each.names) & modes: source for source, each in reversed(schemas)}
        if len(columns) > 1:
            listed = "\n".join(f"  {file}: {', '.join(sorted(c))}" for c, file in columns.items())
            raise InputError(f"The files differ in their columns:\n{listed}\nGive all the same.")
        names = {
            *(name for _, schema in schemas for name in schema.names),
            *(str(self.settings.modes[m]) for m in self.settings.lookups),
        }
        layout = Layout.of(names, self.settings.context_modes, drivers)
        if missing := sorted(set(layout.labels) - names):
            raise InputError(f"[context] names {missing}, which neither sales nor lookups have.")
        # A plan may have exposure where that of the sales is derived.
        excused = {*DATE_PARTS, *MONEY, COST, *["exposure"] * bool(self.settings.input.any_plan)}
        given = self.settings.columns.items()
        named = {role for role, name in given if name and not is_named(role, name)} - excused
        if missing := [self.settings.columns[role] for role in sorted(named - names)]:
            raise InputError(f"[columns] names {missing}, which neither sales nor lookups have.")
        return layout

    @cached_property
    def covariate_types(self) -> dict[str, type[pl.DataType]]:
        fields = (field for part in self.parts for field in part_schema(part))
        texts = {field.name for field in fields if pa.types.is_dictionary(field.type)}
        return {name: pl.String if name in texts else pl.Float64 for name in self.layout.details}

    def fingerprints(self) -> dict[date, str]:
        """Digest everything that each month's rows depend on."""
        lookups, frequencies = [pairs.rows() for pairs in self.lookups], self.coverage.frequencies
        choices = (self.layout, self.regular, lookups, self.latest_label_wins, self.spellings)
        grains = [(each.grain, each.weekdays, self.repeats(each)) for each in frequencies]
        # Among several frequencies, a file's grain and the extent of each count too.
        rules = digest(
            self.calendar, grains, list(frequencies.items()) * (len(grains) > 1), *choices
        )
        parts, first = (
            dict(self.totals["date", "digest"].iter_rows()),
            self.coverage.frequency.first,
        )
        return {
            month: digest(
                rules, dates, max(month, first), sorted({p for d in dates for p in parts[d]})
            )
            for month, dates in self.coverage.months.items()
        }

    def notices(self) -> list[str]:
        notices = [spelling_notice(*each) for each in self.spellings.items()]
        notices += self._lookups[1]
        for column, names in self.names.items() if len(self.coverage.days) > 1 else ():
            if len(twins := names.filter(names.str.strip_chars_start("0").is_duplicated())):
                pair = sorted(twins, key=lambda name: (name.lstrip("0"), name))[:2]
                notices.append(
                    f"Warning: {len(twins):,} values of {column} differ only in leading zeros, "
                    f"such as {pair[0]!r} and {pair[1]!r}, and are kept apart. If a spreadsheet "
                    "dropped the zeros, export that file again."
                )
        coverage, calendar = self.coverage, self.calendar
        if len(coverage.frequencies) > 1:
            grains = (f"{some_of(names)} {f.grain}" for f, names in coverage.frequencies.items())
            notices.append(f"Each file is read in its own grain: {'; '.join(grains)}.")
        if (period := coverage.incomplete) and is_chosen(period, self.settings):
            end = min(f.last for f in coverage.frequencies if f.incomplete(calendar) == period)
            units = self.dated.filter(period=period)["units"].sum()
            notices.append(
                f"{'The week of ' * (calendar.period == 'week')}{calendar.key(period)} is "
                f"incomplete: the sales end on {end}. Its {units:,.0f} units are left out of "
                "training, and it is forecast instead."
            )
        if self.settings.forecast.week_start and calendar.period != "week":
            notices.append(f"forecast.week_start has no effect on forecasts by {calendar.period}.")
        return notices

    def batches(self, months: list[date]) -> list[Batch]:
        """Divide `months` into runs of about `BATCH_LINES` lines, or one month if that is more."""
        sizes = self.totals.group_by(MONTHS.dates()).agg(pl.sum("lines")).sort("date")
        runs = sizes.filter(pl.col("date").is_in(months))
        runs = runs.with_columns(run=pl.col("lines").cum_sum() // BATCH_LINES)
        has_exposure = self.coverage.frequency.is_finer_than(self.calendar.period)
        rules = (self.layout, has_exposure, self.regular, self.lookups, self.latest_label_wins)
        return [
            Batch(own, self.files(own), self.calendar, *rules, self.spellings, self.covariate_types)
            for own in (run["date"].to_list() for run in runs.partition_by("run"))
        ]

    def files(self, months: list[date]) -> list[Files]:
        used, files = self.dated.filter("used", MONTHS.dates(pl.col("period")).is_in(months)), []
        periods = [self.coverage.months[month] for month in months]
        for frequency, sources in self.coverage.frequencies.items():
            own = used.filter(pl.col("source").is_in(sources))["part"].unique(maintain_order=True)
            days_in = frequency.placing(self.calendar).days_in
            days = [(days_in(dates[0])[0], days_in(dates[-1])[-1]) for dates in periods]
            if parts := [self.cache / part for part in own]:
                files.append(Files(parts, days, frequency, self.repeats(frequency)))
        return files


def dates_by_source(ledger: pl.DataFrame) -> dict[str, pl.Series]:
    days = ledger.select("source", "date").unique(maintain_order=True)
    return {rows["source"][0]: rows["date"] for rows in days.partition_by("source")}
