"""`get_params`, `set_params` and `repr`, as scikit-learn has them."""

import inspect
from typing import Any, Self

from dtrs_model.common.errors import InputError

RESOURCES = dict.fromkeys(["n_jobs", "memory_gb"])


class Parameters:
    """For a model that holds each argument of its constructor itself, or in its `settings`."""

    settings: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments that would make this model anew, unfitted."""
        names = inspect.signature(type(self)).parameters
        return {n: getattr(self.settings if hasattr(self.settings, n) else self, n) for n in names}

    def set_params(self, **params: Any) -> Self:
        """Change some arguments. The fit is dropped, unless only the `RESOURCES` change."""
        before = self.get_params()
        if unknown := sorted(set(params) - set(before)):
            raise InputError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. "
                f"It has {', '.join(before)}."
            )
        changed = type(self)(**before | params)
        if changed.get_params() | RESOURCES != before | RESOURCES:
            self._fitted: Any = None
        vars(self).update({n: value for n, value in vars(changed).items() if n != "_fitted"})
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(**self.get_params())

    def __repr__(self) -> str:
        usual = type(self)().get_params()
        own = (f"{n}={value!r}" for n, value in self.get_params().items() if value != usual[n])
        return f"{type(self).__name__}({', '.join(own)})"
