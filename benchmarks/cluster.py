"""`dtrs run` with two local Dask workers: the memory of the main process, and who does the work.

python -m benchmarks.cluster [--scale 0.1]
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import polars as pl
from distributed import Client

from benchmarks.panels import CACHE, show
from benchmarks.sample import extracts, measured, parser_with_scale, peak_gb
from tests.support.cluster import local_workers


def main() -> None:
    scale = parser_with_scale(__doc__).parse_args().scale
    data = extracts(scale)
    with TemporaryDirectory(dir=CACHE) as scratch, local_workers(2) as address:
        (config := Path(scratch, "dtrs.toml")).write_text(f'[cluster]\naddress = "{address}"')
        began = process_time()
        found = measured(["run", data, "--workspace", Path(scratch, "work"), "--config", config])
        scheduler = process_time() - began
        with Client(address) as client:
            workers = sum(client.run(process_time).values())
            found["a worker's GB"] = max(client.run(peak_gb).values())
    # The scheduler runs in this process.
    found |= {"the scheduler's": scheduler, "the workers'": workers}
    found["workers' share of the CPU"] = workers / (workers + found["CPU seconds"] + scheduler)
    show(f"Synthetic IRI extracts at scale {scale:g}", pl.DataFrame([found]))


if __name__ == "__main__":
    main()
