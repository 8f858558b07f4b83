from datetime import date, datetime, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

from dtrs_model import DTRS, Columns, InputError, score_ranking
from dtrs_model.tensor.ranking import best_columns

COLUMNS = Columns({"user": "club", "channel": None, "item": None}, time_group="month")


@cache
def events():
    """Each club buys its own 16 items. Odd ones sell in summer, and the first eight online."""
    user, channel, item, month = np.indices((80, 2, 32, 36)).reshape(4, -1)
    suits = (item // 16 == user % 2) & (item % 2 == (month % 12 // 3 == 2))
    suits &= channel == (item % 16 < 8)
    chosen = np.random.default_rng(0).random(len(user)) < 0.002 + 0.15 * suits
    rows = pl.DataFrame({"user": user, "online": channel == 1, "item": item, "n": month})
    return rows.filter(chosen).select(
        "user",
        "item",
        club=pl.col("user") % 2,
        channel=pl.when("online").then(pl.lit("web")).otherwise(pl.lit("shop")),
        date=pl.date(2021 + pl.col("n") // 12, pl.col("n") % 12 + 1, 1),
        month=pl.col("n") % 12 + 1,
    )


@cache
def fitted():
    return DTRS(rank=12, feedback="implicit", tol=1e-3).fit(events(), COLUMNS)


def query(user=0, channel="web", month=1, **more):
    when = {"date": date(2024, month, 1), "month": month}
    return pl.DataFrame([{"user": user, "channel": channel} | when | more])


def top_four(queries):
    return set(fitted().recommend(queries, top=4, exclude_seen=False)["item"])


@pytest.mark.slow
def test_lists_follow_the_member_the_context_and_a_future_season():
    assert top_four(query()) == {0, 2, 4, 6}
    assert top_four(query(user=1)) == {16, 18, 20, 22}
    assert top_four(query(channel="shop")) == {8, 10, 12, 14}
    assert top_four(query(month=8)) == {1, 3, 5, 7}


def test_a_new_member_gets_its_subgroups_answer():
    assert top_four(query(user=999, club=1)) == {16, 18, 20, 22}
    assert top_four(query(user=999, club=0)) == {0, 2, 4, 6}
    assert fitted().recommend(query(user=999))["cold_start"].to_list() == [True] * 10


def test_any_mode_can_be_ranked():
    users = fitted().recommend(query(item=16).drop("user"), "user", 20, exclude_seen=False)
    assert (users["user"] % 2).to_list() == [1] * 20
    channels = fitted().recommend(query(item=8).drop("channel"), "channel", exclude_seen=False)
    assert channels["channel"].to_list() == ["shop", "web"]


def test_what_was_seen_in_any_context_is_left_out():
    listed = fitted().recommend(query(), top=99)
    assert set(listed["item"]) == set(range(32)) - set(events().filter(user=0)["item"])
    assert listed["rank"].to_list() == list(range(1, len(listed) + 1))
    scores = fitted().predict(listed.with_columns(month=1))["forecast"]
    assert listed["score"].to_numpy() == pytest.approx(scores.to_numpy(), abs=1e-6)
    assert fitted().recommend(query().clear()).is_empty()


@pytest.mark.slow
def test_order_zeros_returns_pandas_and_a_file_change_nothing(tmp_path):
    others = (
        events().head(40).with_columns(item=pl.lit(77, pl.Int64), units=pl.row_index() % 2 * -1.0)
    )
    rows = pl.concat([events().with_columns(units=3.0), others]).reverse()
    model = DTRS(rank=12, feedback="implicit", tol=1e-3).fit(rows.to_pandas(), COLUMNS)
    model.save(tmp_path / "model")
    loaded = DTRS.load(tmp_path / "model")
    assert loaded.get_params() == fitted().get_params()
    assert loaded.recommend(query()).equals(fitted().recommend(query()))
    assert loaded.recommend(query().to_pandas())["rank"].tolist() == list(range(1, 11))
    assert loaded.factors().shape == (80 + 2 + 32, 3 + 12)


def test_a_half_life_follows_a_change_of_taste_among_timestamps():
    rows = pl.DataFrame(
        {"user": user, "item": item, "date": datetime(2024, 1, 1) + timedelta(day, 60 * user)}
        for user in range(30)
        for item, day in (("old", 0), ("old", 1), ("new", 100))
    )
    # Both were on offer from the start.
    rows = pl.concat([rows, rows.head(1).with_columns(item=pl.lit("new"))])
    columns = Columns({"user": None, "item": None})
    new_user = pl.DataFrame({"user": [99]})
    model = DTRS(rank=1, feedback="implicit", half_life=20).fit(rows, columns)
    assert model.recommend(new_user)["item"].to_list() == ["new", "old"]
    assert (
        model.set_params(half_life=None).fit(rows, columns).recommend(new_user)["item"][0] == "old"
    )


@pytest.mark.slow
def test_a_launch_is_not_blamed_for_the_time_before_it():
    # Three users a day take the staple, for 20 days. Eight take the launch, in the last five.
    staple = [(3 * day + n, "staple", day) for day in range(20) for n in range(3)]
    launch = [(8 * day + n - 110, "launch", day) for day in range(15, 20) for n in range(8)]
    rows = pl.DataFrame(staple + launch, ["user", "item", "day"], orient="row")
    columns = Columns({"user": None, "item": None}, time="day")
    model = DTRS(rank=1, feedback="implicit").fit(rows, columns)
    assert model.recommend(pl.DataFrame({"user": [99]}))["item"].to_list() == ["launch", "staple"]


def test_tuning_chooses_by_ndcg():
    model = DTRS(feedback="implicit", tol=1e-2)
    table = model.tune(events(), COLUMNS, held_out=18, ranks=[1, 8])
    assert table["ndcg"][1] > table["ndcg"][0]
    assert model.get_params()["rank"] == 8


def test_ties_go_to_the_earlier_column():
    scores = np.array([[1.0, 2, 2, 2], [-np.inf, 0, -np.inf, -np.inf]])
    row, column = best_columns(scores, 2)
    assert (row.tolist(), column.tolist()) == ([0, 0, 1], [1, 2, 1])


def test_scores_by_hand():
    lists = pl.DataFrame(
        {"rank": [1, 2] * 3, "store": [1, 1, 2, 2, 3, 3], "product": list("ababab")}
    )
    later = pl.DataFrame(
        {"store": list("1111239"), "product": list("bbcdaaa"), "units": [1, 1, 1, 1, 5, 0, 1]}
    )
    second = 1 / np.log2(3)
    expected = (2, 2, (second / (1 + second) + 1) / 2, (1 / 3 + 1) / 2)
    assert score_ranking(lists, later).row(0) == pytest.approx(expected)
    with pytest.raises(InputError, match="repeat a rank"):
        score_ranking(pl.concat([lists, lists]), later)
    with pytest.raises(InputError, match="No list has a later event"):
        score_ranking(lists, later.filter(store="9"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DTRS(feedback="hidden"), "feedback is"),
        (lambda: DTRS(half_life=3), "need feedback"),
        (lambda: DTRS(feedback="implicit", correlation="ar1"), "no correlation"),
        (lambda: DTRS(feedback="implicit", confidence=0), "confidence is"),
        (lambda: DTRS().recommend(query()), "recommend needs"),
        (lambda: fitted().recommend(query(), "product"), "mode is"),
        (lambda: fitted().recommend(query().drop("channel")), "lacks the column"),
        (lambda: fitted().recommend(query().drop("month")), "no month"),
        (lambda: fitted().predict(query(item=1), levels=[80]), "no intervals"),
        (
            lambda: DTRS(feedback="implicit").fit(events().with_columns(units=0), COLUMNS),
            "no events",
        ),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
