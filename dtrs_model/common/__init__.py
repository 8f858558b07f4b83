"""What every layer uses. Nothing here knows about sales or models.

errors.py, warn.py          the errors and warnings that users meet
tables.py                   users' pandas and Polars tables, on the way in and out
parameters.py               `get_params` and `set_params`
arrays.py, loops.py         array types, and sorting and grouping by integer codes
compiling.py, simd.py       compiled kernels, their cache, and vector operations for them
workers.py, parallel.py     threads and Dask clusters
spill.py, memory.py         tables larger than memory, and the allocators
files.py                    atomic writes
release.py                  which code is installed
"""
