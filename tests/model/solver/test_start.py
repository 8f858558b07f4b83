import pytest

from dtrs_model import DTRS
from dtrs_model.solver import repair
from dtrs_model.solver.terms import Term
from tests.support.sales import planted_tensor


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "shape",
    [
        {"sizes": (100, 60, 5), "cells": 12_000, "rank": 8},
        {"sizes": (60, 40, 20, 10), "cells": 20_000, "rank": 5},
        {"sizes": (300, 100, 30), "cells": 25_000, "rank": 10, "mean": 0.0},
    ],
)
def test_every_seed_reaches_the_noise_of_a_planted_tensor(shape, seed):
    rows, columns = planted_tensor(**shape)
    answers = DTRS(shape["rank"], 1.0, seed=seed).fit(rows[5000:], columns).predict(rows[:5000])
    assert ((answers["forecast"] - answers["y"]) ** 2).mean() ** 0.5 < 1.05


def test_a_poor_first_cut_of_a_far_better_wide_fit_is_not_the_last_word(monkeypatch):
    narrowed, settled, cuts = repair._narrowed, repair.settled, []

    def wrongly(objective, terms, rank):
        (own, shared), loss = narrowed(objective, terms, rank)
        cuts.append(rank)
        return (without_one(own) if len(cuts) <= 2 else own, shared), loss

    def without_one(term):
        keep = [0, *[1] * (term.rank - 1)]
        return Term(tuple(block * keep for block in term.factors), term.coefficients * keep)

    def stuck_at_first(objective, terms, penalty):
        monkeypatch.setattr(repair, "settled", settled)
        own, shared = settled(objective, terms, penalty)[0]
        return settled(objective, (without_one(own), shared), penalty)

    monkeypatch.setattr(repair, "_narrowed", wrongly)
    monkeypatch.setattr(repair, "settled", stuck_at_first)
    rows, columns = planted_tensor((100, 60, 5), 12_000, 4, mean=0.0)
    answers = DTRS(4, 1.0).fit(rows[5000:], columns).predict(rows[:5000])
    assert len(cuts) > 2
    assert ((answers["forecast"] - answers["y"]) ** 2).mean() ** 0.5 < 1.05
