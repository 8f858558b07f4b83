"""Publishing one table to a database, without a run."""

from datetime import UTC, date, datetime

from dtrs_pipeline.database.publishing import publish_tables
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.sets import Manifest


def publish(address, rows, workspace, schema="out"):
    """Publish `rows` as the table `plans`. Return the settings and the notices."""
    workspace.mkdir(exist_ok=True)
    rows.write_parquet(path := workspace / "plans.parquet")
    manifest = Manifest.model_construct(
        number=1,
        published=datetime.now(UTC),
        origin=date(2024, 1, 1),
        files={path.name: file_digest(path)},
    )
    settings = Settings().updated(outputs={"database": address, "database_schema": schema})
    return settings, publish_tables(settings, {"plans": path}, manifest, workspace, None)
