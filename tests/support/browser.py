"""The real `dtrs ui`, and a real browser to look at it."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.machine import THREAD_LIMITS
from tests.support.memory import SHARED_MEMORY

ROOT = Path(__file__).parents[2]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")


def wait_until(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.25)


def wait_away(condition, seconds, what, page):
    """Leave the page first. Its polling would take more of the cores than the run does."""
    page.goto("about:blank")
    wait_until(condition, seconds, what)


def serving(root, *arguments):
    return _served(["dtrs_pipeline", "ui", "--workspace", root, *arguments], os.environ)


def dagster_dev(module, environment):
    """Its runs are as a user's: they use every core, and make each fit, plot and check anew."""
    plain = {
        n: value for n, value in os.environ.items() if n not in (SHARED_MEMORY, *THREAD_LIMITS)
    }
    command = ["dagster", "dev", "--host", "127.0.0.1", "--module-name", module]
    return _served(command, plain | environment)


@contextmanager
def _served(command, environment):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = subprocess.Popen(
        [sys.executable, "-m", *command, "--port", str(port)],
        cwd=ROOT,
        env=environment | {"PYTHONPATH": f"{ROOT / 'tests/support/hurried'}{os.pathsep}{ROOT}"},
        start_new_session=True,
        # A background job inherits an ignored SIGINT, and Dagster then ignores every plea to stop.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )

    def listening():
        assert server.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(listening, 180, "the UI")
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(30)
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)


@contextmanager
def browser_page(width=1700, height=1000):
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        # No other host resolves. Intercepting requests instead would switch off the cache.
        offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=offline)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(60_000)
        yield page
        browser.close()
