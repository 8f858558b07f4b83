"""Work of third parties that a test run would otherwise repeat with the same result."""

from functools import cache

from dagster._core.storage import sql
from dagster._core.storage.event_log.sqlite import sqlite_event_log
from dagster._core.storage.runs.sqlite import sqlite_run_storage
from sqlalchemy import Engine, create_engine, event

from dtrs_pipeline.gates import screening, validation
from dtrs_pipeline.runner import summary

_expected, _picture = validation._expected, summary.picture
_passed, _pictures, _engines = set(), {}, {}


def spare_great_expectations(patch):
    """Great Expectations takes 20 ms a rule, however small the table, and a run has 200 rules.

    It still judges every rule that the screening finds broken or does not know, and every other
    rule until it has passed it once on a column of the same type, and as empty.
    """

    def case(table, contract, rule):
        column = table[rule["kwargs"]["column"]]
        emptiness = (column.has_nulls(), column.null_count() == len(column))
        return repr((rule["type"], rule["kwargs"], contract.thresholds, column.dtype, emptiness))

    def expected(table, contract, rules):
        cases = [case(table, contract, rule) for rule in rules]
        found = [screening.offending_rows(table, rule, contract.thresholds) for rule in rules]
        due = [n for n, rows in enumerate(found) if rows != [] or cases[n] not in _passed]
        verdicts = _expected(table, contract, [rules[n] for n in due]) if due else []
        for number, rows in zip(due, verdicts, strict=True):
            found[number] = rows
            if not rows:
                _passed.add(cases[number])
        return found

    patch.setattr(validation, "_expected", expected)


def draw_each_plot_once(patch):
    """Only those for the UI. The report's are drawn anew, since tests compare its bytes."""

    def picture(plot):
        key = repr((plot.title, plot.kind, plot.table.schema, plot.table.rows()))
        if key not in _pictures:
            _pictures[key] = _picture(plot)
        return _pictures[key]

    patch.setattr(summary, "picture", picture)


@cache
def hurry_dagsters_storage():
    """Dagster makes an engine for each statement, and so compiles each statement anew."""

    def engine(address, **options):
        # These engines pool no connections, so a database may be replaced under them.
        if (key := repr((address, options))) not in _engines:
            _engines[key] = create_engine(address, **options)
        return _engines[key]

    sqlite_event_log.create_engine = sqlite_run_storage.create_engine = engine
    # It would load a hundred migrations whenever it opens a database.
    scripts = sql.ScriptDirectory
    scripts.from_config = cache(scripts.from_config)

    @event.listens_for(Engine, "connect")
    def do_not_wait_for_the_disk(connection, record):
        """Dagster commits hundreds of times in a run, and no test cuts the power."""
        connection.execute("PRAGMA synchronous = OFF")
