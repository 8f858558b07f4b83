"""Every public class, method and function has an example, and it prints what it says."""

import doctest
import inspect

import joblib
import pytest
from propcache import cached_property

import dtrs_model
from dtrs_model.datasets import synthetic_sales
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.tuning import Tuning

METHODS = (property, cached_property, classmethod, staticmethod)


def public_surface():
    """Yield each export, and each method and property that the library gives it, by name."""
    exports = [getattr(dtrs_model, name) for name in dtrs_model.__all__]
    for export in (*exports, Tuning, synthetic_sales):
        yield export.__name__, export
        for name in dir(export) if inspect.isclass(export) else ():
            member = inspect.getattr_static(export, name)
            if not name.startswith("_") and (
                inspect.isfunction(member) or isinstance(member, METHODS)
            ):
                # An inherited method is one case, under the class that defines it.
                owner = next(each for each in export.__mro__ if name in vars(each))
                yield f"{owner.__name__}.{name}", member


def examples_of(name, member):
    """They start with no names, so each must import what it uses."""
    return doctest.DocTestParser().get_doctest(member.__doc__ or "", {}, name, None, None)


EXAMPLES = {name: examples_of(name, member) for name, member in public_surface()}
_results = {}


def once_for_equal_sales(function):
    """Most examples fit the same sales with the same settings, and a fit is never changed."""

    def remembered(sales, settings, resources, option=None):
        rows = sales.rows.collect().write_json()
        key = joblib.hash((function.__name__, rows, sales.from_pandas, settings, id(option)))
        if key not in _results:
            _results[key] = function(sales, settings, resources, option), option
        return _results[key][0]

    return remembered


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, test in EXAMPLES.items() if test.examples])
def test_the_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fitting, "fit", once_for_equal_sales(fitting.fit))
    monkeypatch.setattr(fitting, "tune", once_for_equal_sales(fitting.tune))
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    assert not outcome.failed, "".join(report)


def test_everything_public_has_an_example():
    assert len(EXAMPLES) > len(dtrs_model.__all__)
    assert [name for name, test in EXAMPLES.items() if not test.examples] == []
