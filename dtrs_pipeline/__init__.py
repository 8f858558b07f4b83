"""The dtrs pipeline: readers, workspace, quality gates, Dagster assets and command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dtrs_pipeline.orchestration.graph import build_definitions

__all__ = ["build_definitions"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that commands do not wait for Dagster."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dtrs_pipeline.orchestration.graph import build_definitions

    return build_definitions
