"""`dtrs ui`: Dagster's webserver and daemon over a workspace."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.cli.display import messages
from dtrs_pipeline.workspace.folder import Workspace

HOST = "127.0.0.1"


def serve(root: Path, port: int) -> None:
    workspace = Workspace.open(root)
    workspace.settings()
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
    command += [
        "--module-name",
        "dtrs_pipeline.orchestration.definitions",
        "--log-level",
        "warning",
    ]
    messages.print(f"Starting the Dagster UI at http://{HOST}:{port}/runs . Press Ctrl-C to stop.")
    os.chdir(workspace.root)
    if sys.platform == "win32":
        # There, exec would return to the prompt and leave Dagster running. Ctrl-C reaches both.
        server = subprocess.Popen(command, env=environment)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.exit(server.wait())
    # Dagster takes this process's place, so that it gets the signals and stops its own children.
    os.execve(sys.executable, command, environment)
