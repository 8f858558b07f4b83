"""`dtrs ui`: Dagster's webserver and daemon over a workspace."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.cli.display import messages, show_notice
from dtrs_pipeline.cli.options import sales_in, with_sales, with_what_lasts
from dtrs_pipeline.cli.run import surveyed
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.panel import panel_months
from dtrs_pipeline.workspace.folder import MARKER, SETTINGS, Workspace

HOST = "127.0.0.1"


def prepare(
    root: Path, data: str | None, config: Path | None, table: str | None, query: str | None
) -> Workspace:
    """Open or make the workspace, with the settings and the months that a first run needs."""
    if data is None and (table or query):
        raise InputError("--table and --query need the database. Give it as DATA.")
    if (root / MARKER).exists():
        workspace = Workspace.open(root)
        if data is None and config is None:
            # Damaged settings are refused here, and not later in Dagster's log.
            workspace.settings()
            if panel_months(workspace):
                return workspace

    saved = root / SETTINGS
    if config is None and not saved.exists() and Path(SETTINGS).is_file():
        show_notice(f"The settings are those of the {SETTINGS} in this folder.")
        config = Path(SETTINGS)
    source = config or saved
    settings = Settings.read(source) if config or saved.exists() else Settings()
    settings = with_what_lasts(settings, root, {})
    if data is not None:
        settings = with_sales(settings, sales_in(data, table, query))
    try:
        settings, months = surveyed(root, settings)
    except InputError as error:
        if data is not None:
            raise
        # The sales may be yet to come, and a run reports any other fault in the UI.
        show_notice(str(error))
        months = []

    workspace = Workspace.create(root)
    with workspace.exclusive(wait=False):
        workspace.save_settings(settings, keep_comments=source.resolve() == saved.resolve())
    # Dagster takes seconds to import, so bad usage is reported before it.
    from dtrs_pipeline.orchestration.launch import offer_months

    offer_months(workspace, months)
    return workspace


def serve(workspace: Workspace, port: int) -> None:
    """Hand this process over to `dagster dev`, which serves the workspace until Ctrl-C."""
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Cannot use port {port}: {error.strerror}. Choose another with --port."
        ) from None
    environment = os.environ | {
        "DAGSTER_HOME": str(workspace.dagster_home()),
        "DTRS_WORKSPACE": str(workspace.root),
        # `dagster dev` advertises a successor that needs two dozen more packages.
        "PYTHONWARNINGS": "ignore:Function `dev_command`",
    }
    command = [sys.executable, "-m", "dagster", "dev", "--host", HOST, "--port", str(port)]
    command += ["--module-name", "dtrs_pipeline.orchestration.definitions"]
    command += ["--log-level", "warning"]
    messages.print(f"Starting the Dagster UI at http://{HOST}:{port}/runs . Press Ctrl-C to stop.")
    os.chdir(workspace.root)
    if sys.platform == "win32":
        # There, exec would return to the prompt and leave Dagster running. Ctrl-C reaches both.
        server = subprocess.Popen(command, env=environment)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.exit(server.wait())
    # Dagster takes this process's place, so that it gets the signals and stops its own children.
    os.execve(sys.executable, command, environment)
