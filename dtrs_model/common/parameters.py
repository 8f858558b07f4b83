"""`get_params`, `set_params` and `repr`, as scikit-learn has them."""

import inspect
from typing import Any, Self

from dtrs_model.common.errors import InputError

# Arguments that change no result.
RESOURCE_ARGUMENTS = ("n_jobs", "memory_gb")


class Parameters:
    """For a model that holds each argument of its constructor itself, or in its `settings`."""

    settings: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments that would make this model anew, unfitted.

        Args:
            deep: Ignored. Scikit-learn passes it.

        Returns:
            Each argument of the constructor, by name.

        Example:
            >>> from dtrs_model import BPTF
            >>> BPTF(rank=5).get_params()
            {'rank': 5, 'draws': 50, 'burn_in': 10, 'n_jobs': -1, 'seed': 0}
        """
        return {
            name: getattr(self.settings if hasattr(self.settings, name) else self, name)
            for name in inspect.signature(type(self)).parameters
        }

    def set_params(self, **params: Any) -> Self:
        """Change some arguments. The fit is dropped, unless only `n_jobs` or `memory_gb` change.

        Args:
            **params: Arguments of the constructor, with their new values.

        Returns:
            The model itself.

        Raises:
            InputError: If a name is unknown, or a value is out of its range.

        Example:
            >>> from dtrs_model import DTRS
            >>> DTRS(rank=5).set_params(correlation="ar1")
            DTRS(rank=5, correlation='ar1')
        """
        before = self.get_params()
        if unknown := sorted(set(params) - set(before)):
            raise InputError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. "
                f"It has {', '.join(before)}."
            )
        # A new model checks the values, and its attributes then become this one's.
        changed = type(self)(**before | params)
        after = changed.get_params()
        if any(after[name] != before[name] for name in before if name not in RESOURCE_ARGUMENTS):
            self._fitted: Any = None
        vars(self).update({n: value for n, value in vars(changed).items() if n != "_fitted"})
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(**self.get_params())

    def __repr__(self) -> str:
        defaults = type(self)().get_params()
        given = (f"{n}={value!r}" for n, value in self.get_params().items() if value != defaults[n])
        return f"{type(self).__name__}({', '.join(given)})"
