# The instance settings that every workspace starts from.
telemetry:
  enabled: false

nux:
  enabled: false

# Stages report through Dagster's event log. Capturing their terminal would hide the progress bars.
compute_logs:
  module: dagster._core.storage.noop_compute_log_manager
  class: NoOpComputeLogManager

# Runs share the workspace's files, so they queue.
concurrency:
  runs:
    max_concurrent_runs: 1
run_queue:
  dequeue_interval_seconds: 2

# The sensor leaves a tick every half minute.
retention:
  sensor:
    purge_after_days: {skipped: 2, failure: 30, success: 400}
  schedule:
    purge_after_days: 400
