from queue import SimpleQueue
from uuid import uuid4

import dagster as dg

from dtrs_pipeline.orchestration.launch import open_instance
from dtrs_pipeline.orchestration.storage import connections_kept
from dtrs_pipeline.workspace.folder import Workspace


def test_a_watcher_such_as_the_ui_gets_each_event_while_the_connection_is_kept(tmp_path):
    workspace = Workspace.create(tmp_path)
    seen = SimpleQueue()
    with connections_kept(), open_instance(workspace) as instance:
        run = instance.add_run(dg.DagsterRun("job", str(uuid4())))
        instance.report_engine_event("before", run)
        cursor = instance.get_records_for_run(run.run_id).cursor
        instance.watch_event_logs(run.run_id, cursor, lambda event, _: seen.put(event.message))
        for message in ("one", "two"):
            instance.report_engine_event(message, run)
            assert seen.get(timeout=10) == message
