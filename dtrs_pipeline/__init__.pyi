# The pipeline's exports. Type checkers read this file, and so does lazy_loader at run time.

from .orchestration.graph import build_definitions

__all__ = ["build_definitions"]
