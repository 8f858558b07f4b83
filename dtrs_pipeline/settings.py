"""The settings of `dtrs.toml`. Each field's docstring becomes a comment in the file."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from datetime import date
from difflib import get_close_matches
from encodings.aliases import aliases
from functools import lru_cache, reduce
from operator import getitem
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

import tomlkit
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    model_validator,
)

from dtrs_model import InputError, Search
from dtrs_model.common.errors import MAX_RANK, refuse_newer_format
from dtrs_model.common.workers import BLOCK_GB
from dtrs_model.features.holidays import region_of
from dtrs_model.forecasting.search import Competitor
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.attributes import check_attributes
from dtrs_model.panel.calendar import Calendar, Period, Weekday
from dtrs_model.panel.frequency import Grain
from dtrs_model.panel.layout import COST, IN_STOCK, PRICES, REQUIRED, STANDARD_MODES, check_drivers
from dtrs_model.solver.covariance import Correlation
from dtrs_model.uncertainty.levels import check_levels, check_quantiles
from dtrs_pipeline import limits
from dtrs_pipeline.addresses import address_of, is_url, split_password

Month = Annotated[str, Field(pattern=r"^\d{4}-(0[1-9]|1[0-2])$")]
NOT_EMPTY = Field(min_length=1)
CRONS = {"month": "0 6 2 * *", "week": "0 6 * * 2", "day": "0 6 * * *"}
DateOrder = Literal["day-first", "month-first", "year-first"]
DecimalMark = Literal[".", ","]
# Columns that together stand for the date.
DATE_PARTS = ("year", "month", "week", "period", "day")
MONEY = ("revenue", "price", "base_price")
# What the pipeline's own columns are called, so that no context mode may be.
RESERVED = (
    *("year", "month", "day"),
    *("line", "lines", "days", "copies", "content", "variable", "level", "lower", "upper"),
    *("forecast", "weight", "cold_start", "unseen_group", "origin", "reason", "outcome"),
)


def merged(values: Any, changes: Any) -> Any:
    """Lay `changes` over `values`, table by table."""
    if isinstance(values, dict) and isinstance(changes, dict):
        return values | {name: merged(values.get(name), new) for name, new in changes.items()}
    return changes


def _sets_anything(changes: Any) -> bool:
    """Dagster gives a run's overrides an empty table for every section."""
    if isinstance(changes, dict):
        return any(map(_sets_anything, changes.values()))
    return True


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)


def _address(given: Path | str) -> Path | str:
    address = address_of(str(given))
    if isinstance(address, str) and split_password(address)[1] is not None:
        raise ValueError("Take the password out of the address, and give it as PGPASSWORD.")
    return address


# The URL of a PostgreSQL database, or the file of an SQLite one.
Address = Annotated[str | Path, AfterValidator(_address)]


class InputSettings(Section):
    data: Path | None = None
    """An IRI folder, a table, or a folder of tables."""
    database: Address | None = None
    """In place of data: an SQLite file, or postgresql://user@host/name with no password."""
    table: Annotated[str, NOT_EMPTY] | None = None
    """The database's table or view of sales, as name or schema.name."""
    query: Annotated[str, NOT_EMPTY] | None = None
    """In place of a table: a SELECT statement."""
    plan: Path | None = None
    """Promotions, prices and launches. While new, it sets the rows of forecasts too."""
    carried_plan: Path | None = None
    """Without a plan: that of an earlier run, which lies over demand until its dates pass."""
    adjustments: Path | None = None
    """A table of adjustments, beside those typed into the workbook. Every run reads both."""
    first_month: Month | None = None
    """Ignore sales before this YYYY-MM."""
    last_month: Month | None = None
    """Ignore sales after this YYYY-MM."""

    @property
    def any_plan(self) -> Path | None:
        """The plan that was given, or else the one that is carried over."""
        return self.plan or self.carried_plan

    @model_validator(mode="before")
    @classmethod
    def _data_may_be_the_database(cls, given: Any) -> Any:
        if isinstance(given, dict) and (data := given.get("data")):
            selects = given.get("table") or given.get("query")
            if is_url(data) or (selects and not given.get("database")):
                return given | {"database": data, "data": None}
        return given

    @model_validator(mode="after")
    def _database_has_one_selection(self) -> Self:
        if self.table and self.query:
            raise ValueError("Give --table or --query, not both.")
        if self.database and not (self.table or self.query):
            raise ValueError("Say which rows are the sales, with --table NAME or --query SQL.")
        return self


def _known_encoding(name: str) -> str:
    try:
        if "a,\n".encode(name) == b"a,\n":
            return name
    except LookupError:
        pass
    raise ValueError(f"Name a code page. {_hint(name, sorted(set(aliases.values())), 'cp1250')}")


class ReadingSettings(Section):
    date_order: DateOrder | None = None
    """day-first, month-first or year-first. Unset: told from the dates."""
    decimal: DecimalMark | None = None
    """The decimal mark, "." or ",". Unset: told from the numbers."""
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """For text that is not Unicode, such as cp1250. Unset: told from the text."""
    year_start: date | None = None
    """For numbered weeks and periods, the first day of any fiscal year. Unset: January."""
    dated_by: Literal["start", "end"] | None = None
    """start or end: the day by which weeks or retail periods are dated. Unset: told from them."""
    sheet: str | None = None
    """A workbook's sheet, or "*" for all that fit. Unset: the only one that fits."""


class SalesSettings(Section):
    grain: Grain | None = None
    """daily, weekly or monthly. Unset: detected."""
    absent: Absent = "unobserved"
    """A missing row is unobserved, or zero while the store's product is active."""
    regular_promotion: str | None = None
    """The promotion that means none. Unset: the one with the most lines."""
    repeats: Literal["sum", "refuse"] | None = None
    """sum or refuse lines with the same ids and date. Unset: sum only transactions."""
    label_changes: Literal["refuse", "latest"] | None = None
    """refuse or latest, when a member's label changes. Unset: latest for IRI only."""


class IriSettings(Section):
    outlets: Annotated[list[Literal["drug", "groc"]], NOT_EMPTY] = ["drug", "groc"]
    """drug, groc or both."""
    categories: list[str] = []
    """Codes such as beer or coldcer. Empty: all."""


def _known_region(code: str) -> str:
    if code:
        region_of(code)
    return code


class ForecastSettings(Section):
    preset: Literal["auto", "paper"] = "auto"
    """auto, or paper for the method as published."""
    period: Period = "month"
    """month, week or day: the grain of the panel and the forecasts."""
    week_start: Weekday | None = None
    """A week's first day, such as sunday. Unset: monday, or the day that dates weekly tables."""
    horizon: PositiveInt | None = None
    """Periods ahead. Unset: the plan's reach, or else a year of months, 13 weeks or 28 days."""
    levels: Annotated[
        list[float], Field(min_length=1, max_length=limits.LEVELS), AfterValidator(check_levels)
    ] = [50, 80, 95]
    """Interval levels, in percent."""
    quantiles: Annotated[
        list[float], Field(max_length=limits.QUANTILES), AfterValidator(check_quantiles)
    ] = []
    """Quantiles to add to the forecasts: [0.1, 0.9] gives the columns q10 and q90."""
    drivers: Annotated[list[str], AfterValidator(lambda names: list(dict.fromkeys(names)))] = []
    """Columns that are known ahead and move sales, such as ["feature", "display"]."""
    attributes: Annotated[list[str], AfterValidator(lambda names: list(dict.fromkeys(names)))] = []
    """Columns that are fixed for a product or a store, such as ["brand", "floor_area"]."""
    holidays: Annotated[str, AfterValidator(_known_region)] | None = None
    """The region whose holidays count, such as US or DE-BW."""
    cleaning: bool = True
    """Whether auto infers stock-outs, closures, launches and spikes, and sets them aside."""
    seed: NonNegativeInt = 0
    """Seeds the starting factors."""
    n_jobs: int = -1
    """Threads; -1 is every core. Results do not depend on it."""
    memory_gb: Annotated[float, Field(ge=BLOCK_GB)] | None = None
    """For the blocks of a large panel that are worked on at once. Results do not depend on it."""

    @model_validator(mode="after")
    def _horizon_is_within_reach(self) -> Self:
        if self.horizon and self.horizon > (most := Calendar(self.period).longest_horizon):
            raise ValueError(f"horizon is {self.horizon}; the limit is {most:,} {self.period}s.")
        return self


class SearchSettings(Section):
    ranks: Annotated[list[Annotated[int, Field(ge=1, le=MAX_RANK)]], NOT_EMPTY] = list(Search.ranks)
    penalties: Annotated[list[NonNegativeFloat], NOT_EMPTY] = list(Search.penalties)
    correlations: Annotated[list[Correlation], NOT_EMPTY] = list(Search.correlations)


class EvaluationSettings(Section):
    competitors: Annotated[list[Competitor], AfterValidator(lambda m: list(dict.fromkeys(m)))] = []
    """The paper's methods to test too, tuned by [search]: dtrs_in, dtrs_ar, bptf, rem."""


class ClusterSettings(Section):
    address: Annotated[str, NOT_EMPTY] | None = None
    """A Dask scheduler, as in "tcp://scheduler:8786". Unset: this machine's threads."""


class Gate(Section):
    action: Literal["block", "warn"]
    """Whether a breach stops the run."""


class GateWithThreshold(Gate):
    threshold: NonNegativeFloat
    """The most that passes."""


class GateSettings(Section):
    truncated_file: GateWithThreshold = GateWithThreshold(action="block", threshold=0.2)
    """A file is cut off, or has lost more than this share of its lines."""
    delivered_twice: Gate = Gate(action="block")
    """A file is a copy of another. With warn, the copy is set aside."""
    vanished_file: Gate = Gate(action="block")
    """A file of the published forecast is gone, and no other has its lines."""
    partial_delivery: GateWithThreshold = GateWithThreshold(action="block", threshold=1.5)
    """A new period's lines or units are more than this factor below the year's lowest."""
    implausible_units: GateWithThreshold = GateWithThreshold(action="block", threshold=5)
    """A new period's units are negative, or more than this factor outside the year's range."""
    silent_store: GateWithThreshold = GateWithThreshold(action="warn", threshold=0)
    """A store with this share of the units, or more, has stopped reporting."""
    silent_product: GateWithThreshold = GateWithThreshold(action="warn", threshold=0.005)
    """A product with this share of the units, or more, has stopped reporting."""
    missing_period: GateWithThreshold = GateWithThreshold(action="warn", threshold=0)
    """More weeks or months in a row than this have no sales."""
    row_change: GateWithThreshold = GateWithThreshold(action="warn", threshold=1.5)
    """A month's or week's lines jump or fall by more than this factor."""
    unit_change: GateWithThreshold = GateWithThreshold(action="warn", threshold=2)
    """A month's or week's units jump or fall by more than this factor."""
    bad_price: GateWithThreshold = GateWithThreshold(action="warn", threshold=0)
    """On some date, more than this share of a file's lines has a price of zero or less."""
    price_jump: GateWithThreshold = GateWithThreshold(action="warn", threshold=20)
    """A price is more than this factor from its product's usual one, as when it is in cents."""
    store_without_market: GateWithThreshold = GateWithThreshold(action="warn", threshold=0)
    """More than this share of the stores has no market."""
    label_change: GateWithThreshold = GateWithThreshold(action="warn", threshold=0)
    """Under sales.label_changes = "latest", more than this share of members changed label."""
    worse_model: GateWithThreshold = GateWithThreshold(action="block", threshold=1.5)
    """The test WAPE is more than this factor above that of the published model."""
    failed_test: Gate = Gate(action="warn")
    """A kind of forecast, such as that of new products, was far off in its test."""
    unreadable_share: Annotated[float, Field(ge=0, le=0.5)] = 0
    """Up to this share of a file's lines may be unreadable, and are set aside."""

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Any) -> Any:
        """Let a gate's action be set without its threshold, and the other way round."""
        usual = {n: dict(f.default) for n, f in cls.model_fields.items() if n != "unreadable_share"}
        return merged(usual, given)


class RetrainingSettings(Section):
    retune_every: NonNegativeInt = 6
    """Months of new sales between tunings. In between, the model is updated. 0: always retune."""
    retune_error: NonNegativeFloat = 1.25
    """Retune early when the WAPE on new periods is more than this factor above the test's."""


class OutputSettings(Section):
    keep: NonNegativeInt = 12
    """Earlier sets of outputs to keep under history/."""
    formats: list[Literal["csv", "xlsx"]] = []
    """Further formats for the tables of forecasts, beside Parquet."""
    database: Address | None = None
    """A database to publish the tables to. Unset: with a schema, that of the sales."""
    database_schema: Annotated[str, Field(min_length=1, max_length=63)] | None = None
    """The PostgreSQL schema to publish the tables to."""


def _known_timezone(name: str) -> str:
    if name != "UTC" and name not in (known := available_timezones()):
        raise ValueError(_hint(name, sorted(known), "a name such as America/Chicago"))
    return name


def _valid_cron(text: str) -> str:
    if text not in CRONS.values():
        # Dagster takes seconds to import, so the defaults are taken on trust.
        from dagster._utils.schedules import is_valid_cron_string

        if not is_valid_cron_string(text):
            raise ValueError(f'Give the five fields of cron, as in "{CRONS["month"]}".')
    return text


class AutomationSettings(Section):
    start: bool = True
    """Whether the schedule and the sensor are on until someone switches them in the UI."""
    cron: Annotated[str, AfterValidator(_valid_cron)] | None = None
    """When the schedule runs. Unset: at 6:00 on each month's 2nd, each Tuesday, or each day."""
    timezone: Annotated[str, AfterValidator(_known_timezone)] = "UTC"
    """The schedule's time zone, such as America/Chicago."""
    quiet_seconds: NonNegativeFloat = 120
    """How long no input must have changed before a delivery counts as whole."""
    keep_runs: NonNegativeInt = 200
    """Runs to keep in Dagster's history, beside those that last built an asset. 0: all."""


class Settings(Section):
    """Everything that a run depends on, apart from the data."""

    format: Literal[1] = 1
    """The version of this file's layout."""
    input: InputSettings = InputSettings()
    """Each `dtrs run` sets these afresh, but for the plan and the adjustments, which last."""
    columns: dict[str, str] = {}
    """Your column names, as in units = "qty", or "" to ignore one. A run adds those it found."""
    context: dict[str, str] = {}
    """Further modes and their label columns, as in channel = "channel_type", or "" for none."""
    lookups: dict[str, Path] = {}
    """Tables of ids and labels, as in product = "products.csv"."""
    reading: ReadingSettings = ReadingSettings()
    sales: SalesSettings = SalesSettings()
    iri: IriSettings = IriSettings()
    forecast: ForecastSettings = ForecastSettings()
    search: SearchSettings = SearchSettings()
    """What tuning tries for the paper preset, and for competitors."""
    evaluation: EvaluationSettings = EvaluationSettings()
    gates: GateSettings = GateSettings()
    """Each action is block or warn."""
    retraining: RetrainingSettings = RetrainingSettings()
    outputs: OutputSettings = OutputSettings()
    automation: AutomationSettings = AutomationSettings()
    cluster: ClusterSettings = ClusterSettings()

    @property
    def context_modes(self) -> dict[str, str | None]:
        return {mode: label or None for mode, label in self.context.items()}

    @property
    def modes(self) -> dict[str, str | None]:
        """Every mode that the data may have, with its label column."""
        return {**STANDARD_MODES, **self.context_modes}

    @property
    def roles(self) -> list[str]:
        """Every column that the data may have."""
        names = (*REQUIRED, "exposure", *self.modes, *filter(None, self.modes.values()))
        return list(dict.fromkeys(names))

    @property
    def date_parts(self) -> list[str]:
        """The columns of `DATE_PARTS` whose names no context mode has taken."""
        return [part for part in DATE_PARTS if part not in self.roles]

    @property
    def money(self) -> list[str]:
        """The columns of `MONEY` whose names no context mode has taken."""
        return [role for role in MONEY if role not in self.roles]

    @property
    def drivers(self) -> list[str]:
        """The drivers that are not prices, which are read anyway."""
        return [name for name in self.forecast.drivers if name not in PRICES]

    @property
    def attributes(self) -> list[str]:
        """The attributes that are not prices, which are read anyway."""
        return [name for name in self.forecast.attributes if name not in PRICES]

    @property
    def output_database(self) -> Path | str | None:
        outputs = self.outputs
        return outputs.database or (self.input.database if outputs.database_schema else None)

    @model_validator(mode="after")
    def _schema_suits_the_database(self) -> Self:
        on_server = isinstance(self.output_database, str)
        if on_server and not self.outputs.database_schema:
            raise ValueError("Name the schema to publish to, as outputs.database_schema.")
        if self.outputs.database_schema and not on_server and self.outputs.database:
            raise ValueError("SQLite has no schemas. Leave out outputs.database_schema.")
        return self

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        check_drivers(self.drivers, self.context_modes)
        check_attributes(self.attributes, self.drivers)
        if taken := sorted(set(self.drivers) & {*RESERVED, *DATE_PARTS}):
            raise ValueError(f"{taken[0]!r} cannot name a driver. Rename the column.")
        labelled = [mode for mode, label in self.modes.items() if label]
        roles = [*self.roles, *DATE_PARTS, *MONEY, COST, IN_STOCK]
        for section, known in (("columns", roles), ("lookups", labelled)):
            if unknown := sorted(set(getattr(self, section)) - set(known)):
                raise ValueError(f"{section}.{unknown[0]} is unknown. {_hint(unknown[0], known)}")
        for name in filter(None, (*self.context, *self.context.values())):
            if name in RESERVED or not re.fullmatch(r"[^\W\d_][\w -]*", name):
                raise ValueError(
                    f"context cannot use the name {name!r}. Choose another word, and give it your "
                    "header under [columns]."
                )
        return self

    @classmethod
    def read(cls, path: Path, overrides: dict[str, Any] | None = None) -> Self:
        """Read a settings file, and lay `overrides` on top. Paths are relative to its folder."""
        try:
            settings = cls._parsed(path.read_text(encoding="utf-8-sig"), str(path))
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read the settings in {path}: {error}") from error
        if overrides and _sets_anything(overrides):
            settings = settings.updated(**overrides)
        paths = {"input": dict(settings.input), "lookups": settings.lookups}
        paths["outputs"] = dict(settings.outputs)
        moved = {
            section: {
                name: whole
                for name, given in each.items()
                if isinstance(given, Path) and (whole := (path.parent / given).resolve()) != given
            }
            for section, each in paths.items()
        }
        return settings.updated(**moved) if any(moved.values()) else settings

    @classmethod
    @lru_cache(maxsize=8)
    def _parsed(cls, text: str, source: str) -> Self:
        """Kept, since each stage asks for the settings of all before it."""
        values = tomllib.loads(text)
        if isinstance(version := values.get("format"), int):
            refuse_newer_format(source, version, cls().format)
        return cls._checked(values, source)

    def updated(self, **sections: dict[str, Any]) -> Self:
        """Return a copy with some values of some sections replaced."""
        return self._checked(merged(self.model_dump(), sections), "the options")

    def with_values(self, values: Mapping[str, str]) -> Self:
        """Return a copy with some settings replaced, by dotted names such as `reading.decimal`."""
        # A column has one role, so one that is named anew loses the role that was saved for it.
        named = {value for name, value in values.items() if name.startswith("columns.") and value}
        columns = {role: name for role, name in self.columns.items() if name not in named}
        tree = self.model_dump() | {"columns": columns}
        for name, value in values.items():
            change: Any = value
            for key in reversed(name.split(".")):
                change = {key: change}
            tree = merged(tree, change)
        return self._checked(tree, "the options")

    def values(self, names: Iterable[str]) -> dict[str, Any]:
        """Return some settings by their dotted names, as JSON would hold them."""
        names = list(names)
        tree = self.model_dump(mode="json", include={name.partition(".")[0] for name in names})
        return {name: reduce(getitem, name.split("."), tree) for name in names}

    def to_toml(self, previous: str = "") -> str:
        """Write the settings, keeping the comments and order of a `previous` file."""
        document = tomlkit.parse(previous)
        _fill(document, self, explain=not previous)
        return tomlkit.dumps(document)

    @classmethod
    def _checked(cls, values: dict[str, Any], source: str) -> Self:
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = "\n".join(f"  {_describe(fault)}" for fault in error.errors())
            raise InputError(f"Invalid settings in {source}:\n{faults}") from None


def to_paste(section: str, values: dict[str, str]) -> str:
    """End an error with the lines that would settle it."""
    advice = "Check this, and paste it into dtrs.toml (the workspace's, or one for --config):"
    return f"{advice}\n\n{tomlkit.dumps({section: values}).strip()}"


def _fill(table: Any, section: BaseModel, explain: bool) -> None:
    values = section.model_dump(mode="json")
    for name, field in type(section).model_fields.items():
        value, nested = values[name], getattr(section, name)
        if isinstance(value, dict) and not isinstance(nested, Gate):
            inner = table.setdefault(name, tomlkit.table())
            if explain and field.description:
                inner.add(tomlkit.comment(field.description))
            if isinstance(nested, BaseModel):
                _fill(inner, nested, explain)
            elif inner != value:
                for stale in set(inner) - set(value):
                    del inner[stale]
                inner.update(value)
            continue
        if explain and field.description:
            table.add(tomlkit.comment(f"{name}: {field.description}"))
        if value is None:
            table.pop(name, None)
        elif table.get(name) != value:
            if isinstance(nested, Gate):
                (value := tomlkit.inline_table()).update(values[name])
            table[name] = value


def _describe(fault: Any) -> str:
    place, message = ".".join(map(str, fault["loc"])), fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        owner: Any = Settings
        for name in fault["loc"][:-1]:
            owner = owner.model_fields[name].annotation
        return f"{place} is unknown. {_hint(fault['loc'][-1], list(owner.model_fields))}"
    if fault["type"] == "string_pattern_mismatch":
        message = "Write the month as YYYY-MM"
    if fault["type"] == "literal_error":
        message = _hint(str(fault["input"]), re.findall(r"'([^']+)'", message) or ["1"])
    # An address may hold a password.
    secret = isinstance(fault["input"], dict) or "database" in fault["loc"]
    given = "" if secret else f" = {fault['input']!r}"
    return f"{place}{given}: {message}" if place else message


def _hint(name: str, known: list[str], example: str = "") -> str:
    nearest = get_close_matches(name, known, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Use {example or ' or '.join(known)}."
