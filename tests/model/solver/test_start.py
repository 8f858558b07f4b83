import pytest

from dtrs_model import DTRS
from tests.support.sales import planted_tensor


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_high_rank_whose_first_exchange_fails_still_reaches_the_noise():
    rows, columns = planted_tensor((600, 150, 30), 120_000, 30)
    rows, hidden = rows.sample(fraction=1, shuffle=True, seed=0), len(rows) // 10
    answers = DTRS(30).fit(rows[hidden:], columns).predict(rows[:5000])
    assert ((answers["forecast"] - answers["y"]) ** 2).mean() ** 0.5 < 1.05
