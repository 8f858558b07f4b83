"""Reading the sales as a run would, into a workspace that is thrown away."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from dtrs_model import InputError
from dtrs_pipeline.cli.display import show_notice
from dtrs_pipeline.cli.questions import Answers, UnansweredError, answered, columns_in
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of
from dtrs_pipeline.stages.data.labels import MEMBER_LABELS
from dtrs_pipeline.stages.data.mapping import with_mapping
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL
from dtrs_pipeline.workspace.folder import Workspace


class _Notices(Listener):
    def __init__(self, notices: list[str]) -> None:
        self.notices = notices

    def notice(self, message: str) -> None:
        self.notices.append(message)


@contextmanager
def sales_read(settings: Settings, answers: Answers, may_be_short: bool) -> Iterator[Workspace]:
    """Yield a workspace with the panel and its members' labels, and show the readers' notices."""
    settings = settings.updated(cluster={"address": None})
    with TemporaryDirectory(prefix="dtrs-") as scratch:
        workspace = Workspace.create(Path(scratch))
        notices: list[str] = []
        try:
            answered(partial(_read, workspace, settings, may_be_short, notices), answers)
        except UnansweredError:
            # They would speak of a reading that nobody has chosen.
            notices.clear()
            raise
        finally:
            for notice in notices:
                show_notice(notice)
        yield workspace


def _read(
    workspace: Workspace,
    settings: Settings,
    may_be_short: bool,
    notices: list[str],
    answers: Answers,
) -> None:
    """Run the stages that read the sales, and put what they say in place of earlier `notices`."""
    notices.clear()
    workspace.save_settings(with_mapping(settings.with_values(answers), columns_in(answers)))
    try:
        for stage in (RAW_EXTRACTS, MONTHLY_PANEL, *MEMBER_LABELS.values()):
            StageRun(stage, workspace, _Notices(notices), quick_gates=True).run()
    except GateError as error:
        data = settings.input.database or settings.input.data
        raise InputError(f"A run on {data} would stop here.\n{error}") from None
    if not may_be_short:
        coverage = extracts_of(workspace).coverage
        coverage.ask_for_a_shorter_period(len(coverage.dates))
