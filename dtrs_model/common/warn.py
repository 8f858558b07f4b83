"""Warnings that point at the user's own line, however deep in the library they arise."""

import inspect
import traceback
import warnings

from dtrs_model.common.errors import DataWarning


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning from the line that called into the library.

    That is the caller of the library's outermost frame. Frames of other packages may lie further
    in, as when Polars consumes one of our generators.
    """
    stack = traceback.walk_stack(inspect.currentframe())
    outermost = max(
        level
        for level, (frame, _) in enumerate(stack, start=1)
        if frame.f_globals.get("__name__", "").startswith("dtrs_model.")
    )
    warnings.warn(message, category, stacklevel=outermost + 1)
