"""Forecasters with other constants than the usual ones."""

from dtrs_model import Forecaster


def forecaster_with(auto_settings, **options):
    forecaster = Forecaster(**options)
    forecaster._auto_settings = auto_settings
    return forecaster
