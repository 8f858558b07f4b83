"""The column mapping that a run saves, so that later files are read as the first was."""

from collections.abc import Collection

from dtrs_model import InputError
from dtrs_model.panel.layout import STANDARD_MODES
from dtrs_pipeline.database.fetching import column_mapping
from dtrs_pipeline.readers.cells.names import is_named
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.settings import Settings


def with_mapping(settings: Settings, asked_for: Collection[str] = ()) -> Settings:
    """Add the columns that the reader finds.

    Args:
        asked_for: The roles whose columns were named just now. A saved name may give way to its
            like in a later file, but these must be there.
    """
    if settings.input.database:
        recognised = column_mapping(settings)
    else:
        recognised = find_sources(settings)[0].mapping()
    taken = {*map(plain, recognised.values())}
    for role in asked_for:
        name = settings.columns[role]
        if is_named(role, name) and plain(name) not in {*taken, plain(recognised.get(role, role))}:
            problem = f"The sales have no column {name!r}"
            if role in recognised:
                problem += f", but {recognised[role]!r} suits the {role}"
            raise InputError(f"{problem}. Correct the option, or leave it out.")
    guessed = recognised.keys() - settings.columns.keys()
    if guessed & {*STANDARD_MODES.values()} and settings.sales.label_changes is None:
        # Nobody asked for that label, so a member that has two must not stop the run.
        settings = settings.updated(sales={"label_changes": "latest"})
    return settings.updated(columns=recognised)
