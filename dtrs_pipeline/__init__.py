"""The dtrs pipeline: readers, workspace, quality gates, Dagster assets and command line."""

import lazy_loader

# The exports are listed in __init__.pyi. Each is imported on first use, so that commands do not
# wait for Dagster.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
