"""Telling a series' peaks apart: those of every year are its season, and rare ones spikes."""

from dtrs_model.auto.cleaning.departures import Departures
from dtrs_model.auto.cleaning.spikes import cut_spikes
from dtrs_model.auto.parts.own_seasons import OwnSeasons
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import Points


def fit_peaks(fit: Fit) -> Fit:
    """This comes before any shared effect, so that no series passes its own peaks to the others."""
    history = fit.history
    points = Points.of_series(history, fit.expected)
    departures = Departures.of(history, points)
    if seasons := OwnSeasons.learn(history, points, departures.unshared):
        fit = fit.with_parts(fit.expected * history.each(seasons.ratio), seasons)
    return cut_spikes(fit, points, departures.own) if fit.cleaning else fit
