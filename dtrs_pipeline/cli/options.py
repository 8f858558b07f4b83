"""From a command's options to its settings, laid over those that the workspace has kept."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from dtrs_model import InputError
from dtrs_pipeline.addresses import address_of, is_sqlite, is_url, split_password
from dtrs_pipeline.cli.display import show_notice
from dtrs_pipeline.settings import CRONS, InputSettings, Settings
from dtrs_pipeline.workspace.folder import MARKER, SETTINGS, Workspace

# The settings of `[input]` that say where the sales are.
SALES = ("data", "database", "table", "query")


def sales_in(data: str, table: str | None, query: str | None) -> dict[str, Any]:
    """Turn DATA and its selection into settings of `[input]`."""
    place = address_of(data) if is_url(data) or table or query else Path(data)
    if isinstance(place, str):
        place, password = split_password(place)
        if password is not None:
            os.environ["PGPASSWORD"] = password
            show_notice("The password is used, but not saved. For later runs, set PGPASSWORD.")
    else:
        place = place.resolve()
    is_database = isinstance(place, str) or table or query or is_sqlite(place)
    where = {"data": None, "database": place} if is_database else {"data": place, "database": None}
    return where | {"table": table, "query": query}


def with_sales(settings: Settings, inputs: dict[str, Any]) -> Settings:
    """Put `sales_in` into the settings. A database without a selection keeps that of theirs."""
    keeps_selection = inputs["database"] and not (inputs["table"] or inputs["query"])
    names = ("data", "database") if keeps_selection else SALES
    return settings.updated(input={name: inputs[name] for name in names})


def settings_for(
    root: Path,
    config: Path | None,
    inputs: dict[str, Any],
    options: dict[str, Any],
    formats: str | None = None,
    will_be_saved: bool = True,
) -> Settings:
    """Lay a command's options over `config`, or else over the settings of the workspace.

    Args:
        root: The workspace, which need not exist yet.
        inputs: The options that belong to `[input]`. Those that were not given are None.
        options: Likewise, those of `[forecast]`.
        formats: The text of --formats.
        will_be_saved: Whether the workspace is to be built with them.
    """
    if (root / MARKER).exists():
        Workspace.open(root)  # This takes out any saved password, which the settings would refuse.
    settings = Settings()
    if config is not None:
        settings = Settings.read(config)
    else:
        notice_unused_settings(root / SETTINGS)
        if (root / SETTINGS).is_file():
            settings = _carried_over(root / SETTINGS, inputs, options, will_be_saved)
    settings = with_sales(settings, inputs)
    if settings.input.database and not (inputs["table"] or inputs["query"]):
        show_notice(
            f"The sales are {settings.input.table or settings.input.query}, as in the settings."
        )

    given_inputs = {
        name: value.resolve() if isinstance(value, Path) else value
        for name, value in inputs.items()
        if value
    }
    given_options = {name: value for name, value in options.items() if value is not None}
    outputs = {}
    if formats is not None:
        # Parquet is always written.
        outputs["formats"] = [name for name in formats.split(",") if name != "parquet"]
    settings = settings.updated(input=given_inputs, forecast=given_options, outputs=outputs)
    return with_what_lasts(settings, root, inputs)


def with_what_lasts(settings: Settings, root: Path, inputs: dict[str, Any]) -> Settings:
    """Keep the workspace's plan and file of adjustments, unless `settings` have others.

    Where the command's `inputs` give one as "", it is removed.
    """
    given = settings.input
    saved = InputSettings()
    if (root / SETTINGS).is_file():
        # Damaged settings are for a --config file to replace.
        with suppress(InputError):
            saved = Settings.read(root / SETTINGS).input
    lasting: dict[str, Path | None] = {
        "adjustments": given.adjustments or saved.adjustments,
        "carried_plan": None if given.plan else given.carried_plan or saved.any_plan,
    }
    if inputs.get("plan") == "":
        lasting |= {"plan": None, "carried_plan": None}
    if inputs.get("adjustments") == "":
        lasting["adjustments"] = None
    elif lasting["adjustments"] and not given.adjustments:
        show_notice(
            f"--adjustments is {saved.adjustments}, as kept in {root / SETTINGS}. To go without "
            'any adjustments, give it as "".'
        )
    return settings.updated(input=lasting)


def _carried_over(
    path: Path, inputs: dict[str, Any], options: dict[str, Any], will_be_saved: bool
) -> Settings:
    """Return the workspace's settings, less those that do not carry over to this command."""
    settings = Settings.read(path)
    for name, flag in (("first_month", "--from"), ("last_month", "--to")):
        month = getattr(settings.input, name)
        if month and inputs[name] is None:
            show_notice(f"The last run had {flag} {month}. This one goes without.")
    if options.get("period") not in (None, settings.forecast.period):
        if will_be_saved:
            show_notice(
                f"The workspace was by {settings.forecast.period}, and is built again by "
                f"{options['period']}. What it has published stays under history/."
            )
        settings = _for_another_period(settings, options)
    for name in ("preset", "period", "horizon", "drivers", "attributes", "holidays"):
        kept = getattr(settings.forecast, name)
        if options.get(name) is None and kept and kept != getattr(Settings().forecast, name):
            shown = ",".join(kept) if isinstance(kept, list) else kept
            show_notice(f"--{name} is {shown}, as kept in {path}.")
    sales = settings.input.model_dump(include=set(SALES))
    return settings.updated(input=dict(InputSettings()) | sales)


def _for_another_period(settings: Settings, options: dict[str, Any]) -> Settings:
    """Drop the horizon and the usual schedule, which belong to the period so far."""
    period = settings.forecast.period
    horizon = settings.forecast.horizon
    if horizon and options["horizon"] is None:
        show_notice(f"The last run had --horizon {horizon}, in {period}s. This one goes without.")
    cron = None if settings.automation.cron == CRONS[period] else settings.automation.cron
    return settings.updated(forecast={"horizon": None}, automation={"cron": cron})


def notice_unused_settings(used: Path | None = None) -> None:
    """Say so if the present folder has a dtrs.toml that is not the one `used`."""
    here = Path(SETTINGS)
    if here.is_file() and not (used and used.resolve() == here.resolve()):
        show_notice(f"The {SETTINGS} in this folder is not used. For that, give --config {here}.")


def overrides_for(settings: Settings, accepted: list[str], retune: bool) -> dict[str, Any]:
    """Turn the options that hold for one run alone into settings."""
    overrides: dict[str, Any] = {"gates": {name: {"action": "warn"} for name in accepted}}
    if retune:
        overrides["retraining"] = {"retune_every": 0}
    settings.updated(**overrides)  # This refuses a gate that does not exist.
    return overrides
