"""However edits, plans, deliveries, runs and kills are mixed, no line that was given is lost."""

import os
from contextlib import suppress
from datetime import date

import dagster as dg
import polars as pl
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dtrs_pipeline.orchestration import launch
from dtrs_pipeline.orchestration.automation import SENSOR
from dtrs_pipeline.orchestration.graph import standalone_definitions
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.workspace.adjustments import read_revision
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import dtrs
from tests.support.pipeline import configure, deliver
from tests.support.sales import month_of_sales
from tests.support.sheet import delete_from_sheet, lines_on_sheet, type_into_sheet

# A kill comes just before a file takes the place that holds one of these.
MOMENTS = [
    "given/",
    "records/adjustments",
    "records/demand",
    "history/.swap",
    "history/0",
    "records/published",
]
PLANNED_MONTH = date(2021, 9, 1)


class Killed(BaseException):
    """Ends a run with no handler of errors in its way. test_interruptions.py sends real signals."""


class Planner:
    """A state machine beside a workspace. Each line scales one product by 1.01."""

    def __init__(self, restore_live, monkeypatch):
        self.root, self.monkeypatch = restore_live(), monkeypatch
        self.data, self.changes = self.root.with_name("data"), self.root.with_name("changes.csv")
        self.on_sheet, self.in_file, self.planned = set(), [], None
        self.months, self.count = 15, 0
        configure(self.root, automation={"quiet_seconds": 0}, retraining={"retune_error": 9})

    def type_a_line(self):
        type_into_sheet(self.root, action="scale", product="000", value="1.01", note=self._note())
        self.on_sheet.add(f"line {self.count}")

    def delete_a_line(self):
        notes = [line["note"] for line in lines_on_sheet(self.root)]
        for note in [note for note in notes if note in self.on_sheet][:1]:
            delete_from_sheet(self.root, notes.index(note) + 2)
            self.on_sheet.remove(note)

    def add_a_line_to_the_file(self):
        self.in_file.append(self._note())
        lines = (f"scale,000,1.01,{note}\n" for note in self.in_file)
        self.changes.write_text("action,product,value,note\n" + "".join(lines))
        if len(self.in_file) == 1:
            self._run_command("--adjustments", self.changes)

    def give_a_plan_and_lose_its_file(self, product):
        plan = self.root.with_name("plan.csv")
        plan.write_text(f"store,product,date,promotion\ns0,{product},{PLANNED_MONTH},deal\n")
        self.planned = product
        self._run_command("--plan", plan)
        plan.unlink()

    def deliver_a_month(self):
        deliver(self.data, month_of_sales(self.months))
        self.months += 1

    def run_the_command(self, with_config):
        self._run_command(*["--config", self.root.with_name("quick.toml")] * with_config)
        configure(self.root, automation={"quiet_seconds": 0})

    def let_the_sensor_look(self):
        sensor = standalone_definitions(self.root).resolve_sensor_def(SENSOR)
        if isinstance(
            sensor(dg.build_sensor_context(dg.DagsterInstance.ephemeral())), dg.RunRequest
        ):
            listener = Listener()
            listener.error = None
            launch.run_job(Workspace.open(self.root), listener)
        # Also if it saw no need for a run.
        self._assert_all_is_applied()

    def kill_a_run(self, moment):
        self.type_a_line()
        with self.monkeypatch.context() as patch, suppress(Killed):
            for name in ("replace", "rename"):
                patch.setattr(os, name, self._killing(getattr(os, name), moment))
            dtrs("run", self.data, "--workspace", self.root)

    def every_line_is_stored_or_still_on_the_sheet(self):
        stored = {line.note for line in read_revision(Workspace.open(self.root)).lines}
        assert self.on_sheet <= stored | {line["note"] for line in lines_on_sheet(self.root)}

    def _note(self):
        self.count += 1
        return f"line {self.count}"

    def _killing(self, rename, moment):
        def killing(source, target, **options):
            if moment in str(target):
                raise Killed
            return rename(source, target, **options)

        return killing

    def _run_command(self, *options):
        dtrs("run", self.data, "--workspace", self.root, *options)
        self._assert_all_is_applied()

    def _assert_all_is_applied(self):
        given = sorted([*self.on_sheet, *self.in_file])
        assert sorted(line["note"] for line in lines_on_sheet(self.root)) == given
        demand = pl.read_parquet(self.root / "outputs/demand.parquet").filter(product="000")
        factor = demand["forecast"].sum() / demand["model_forecast"].sum()
        assert abs(factor - 1.01 ** len(given)) < 1e-9
        planned = pl.read_parquet(self.root / "outputs/planned_rows.parquet")["product"]
        assert planned.to_list() == [self.planned] * bool(self.planned)


@st.composite
def steps(draw):
    """Every kind of step at least once, in any order."""
    kills = [("kill_a_run", draw(st.sampled_from(MOMENTS))) for _ in range(2)]
    others = [
        *[("type_a_line",), ("add_a_line_to_the_file",), ("let_the_sensor_look",)] * 2,
        ("delete_a_line",),
        ("give_a_plan_and_lose_its_file", draw(st.sampled_from(["002", "003"]))),
        ("deliver_a_month",),
        ("run_the_command", draw(st.booleans())),
    ]
    return draw(st.permutations([*others, *kills]))


def test_no_line_that_a_user_gave_is_ever_lost(restore_live, monkeypatch):
    @settings(max_examples=int(os.environ.get("DTRS_TEST_EXAMPLES", 2)), phases=[Phase.generate])
    @given(steps())
    def walk(steps):
        planner = Planner(restore_live, monkeypatch)
        for name, *arguments in steps:
            getattr(planner, name)(*arguments)
            planner.every_line_is_stored_or_still_on_the_sheet()
        planner.let_the_sensor_look()

    walk()
