import gc

from hypothesis import settings

# As in `dtrs run`. With Dagster loaded, frequent searches for cycles take a tenth of the time.
gc.set_threshold(50_000)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest test starts first, or else it would end alone."""
    items.sort(key=lambda item: "an_engineer" not in item.name)
