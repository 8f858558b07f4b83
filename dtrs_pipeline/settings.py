"""The settings of `dtrs.toml`. Each field's docstring becomes a comment in the file."""

import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomlkit
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    ValidationError,
    model_validator,
)

from dtrs_model import InputError, Search
from dtrs_model.levels import check_levels
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.calendar import Grain
from dtrs_model.panel.layout import REQUIRED, STANDARD_MODES
from dtrs_model.solver.covariance import Correlation

Month = Annotated[str, Field(pattern=r"^\d{4}-(0[1-9]|1[0-2])$")]
NOT_EMPTY = Field(min_length=1)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)


class InputSettings(Section):
    data: Path | None = None
    """An IRI folder, a table, or a folder of tables."""
    plan: Path | None = None
    """The rows to forecast. Unset: business as usual."""
    first_month: Month | None = None
    """Ignore sales before this YYYY-MM."""
    last_month: Month | None = None
    """Ignore sales after this YYYY-MM."""


class SalesSettings(Section):
    grain: Grain | None = None
    """daily, weekly or monthly. Unset: detected."""
    absent: Absent = "unobserved"
    """A missing row is unobserved, or zero while the store's product is active."""
    regular_promotion: str | None = None
    """The promotion that means none. Unset: the one with the most lines."""
    label_changes: Literal["refuse", "latest"] | None = None
    """refuse or latest, when a member's label changes. Unset: latest for IRI only."""


class IriSettings(Section):
    outlets: Annotated[list[Literal["drug", "groc"]], NOT_EMPTY] = ["drug", "groc"]
    """drug, groc or both."""
    categories: list[str] = []
    """Codes such as beer or coldcer. Empty: all."""


class ForecastSettings(Section):
    preset: Literal["auto", "paper"] = "auto"
    """auto, or paper for the method as published."""
    horizon: Annotated[int, Field(ge=1, le=120)] | None = None
    """Months ahead. Unset: as far as the plan goes, or 12."""
    levels: Annotated[list[float], NOT_EMPTY, AfterValidator(check_levels)] = [50, 80, 95]
    """Interval levels, in percent."""
    seed: NonNegativeInt = 0
    """Seeds the starting factors."""
    n_jobs: int = -1
    """Threads; -1 is every core. Results do not depend on it."""


class SearchSettings(Section):
    ranks: Annotated[list[Annotated[int, Field(ge=1, le=100)]], NOT_EMPTY] = list(Search.ranks)
    penalties: Annotated[list[NonNegativeFloat], NOT_EMPTY] = list(Search.penalties)
    correlations: Annotated[list[Correlation], NOT_EMPTY] = list(Search.correlations)


class ClusterSettings(Section):
    address: Annotated[str, NOT_EMPTY] | None = None
    """A Dask scheduler, as in "tcp://scheduler:8786". Unset: this machine's threads."""


class Settings(Section):
    """Everything that a run depends on, apart from the data."""

    format: Literal[1] = 1
    """The version of this file's layout."""
    input: InputSettings = InputSettings()
    """Each `dtrs run` sets these afresh, from its arguments or its --config file."""
    columns: dict[str, str] = {}
    """Your column names, as in units = "qty"."""
    context: dict[str, str] = {}
    """Further modes and their label columns, as in channel = "channel_type", or "" for none."""
    lookups: dict[str, Path] = {}
    """Tables of ids and labels, as in product = "products.csv"."""
    sales: SalesSettings = SalesSettings()
    iri: IriSettings = IriSettings()
    forecast: ForecastSettings = ForecastSettings()
    search: SearchSettings = SearchSettings()
    """What tuning tries for the paper preset."""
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

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        labelled = [mode for mode, label in self.modes.items() if label]
        for section, known in (("columns", self.roles), ("lookups", labelled)):
            if unknown := sorted(set(getattr(self, section)) - set(known)):
                raise ValueError(f"{section}.{unknown[0]} is unknown. {_hint(unknown[0], known)}")
        return self

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a settings file. Paths in it are relative to its folder."""
        try:
            values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read the settings in {path}: {error}") from error
        settings = cls._checked(values, str(path))
        paths = {"input": dict(settings.input), "lookups": settings.lookups}
        return settings.updated(
            **{
                section: {
                    k: (path.parent / v).resolve() for k, v in each.items() if isinstance(v, Path)
                }
                for section, each in paths.items()
            }
        )

    def updated(self, **sections: dict[str, Any]) -> Self:
        """Return a copy with some values of some sections replaced."""
        values = self.model_dump()
        for section, changes in sections.items():
            values[section] |= changes
        return self._checked(values, "the options")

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


def _fill(table: Any, section: BaseModel, explain: bool) -> None:
    values = section.model_dump(mode="json")
    for name, field in type(section).model_fields.items():
        value, nested = values[name], getattr(section, name)
        if isinstance(value, dict):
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
    return f"{place} = {fault['input']!r}: {message}" if place else message


def _hint(name: str, known: list[str]) -> str:
    nearest = get_close_matches(name, known, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Use one of {', '.join(known)}."
