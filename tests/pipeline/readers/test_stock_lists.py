"""Stock lists as shops keep them come to one line for each item."""

from datetime import date

import pytest

from dtrs_model import InputError
from dtrs_pipeline.readers.lists.stock import read_stock
from dtrs_pipeline.readers.lists.supply import read_incoming, read_warehouses
from dtrs_pipeline.readers.questions import UnsureError
from dtrs_pipeline.settings import Settings
from tests.support.exports import write

KNOWN = {"store": ["Leeds", "High St"], "product": ["GR-10", "GS-22"]}
ONE_STORE = KNOWN | {"store": ["all"]}
FREE = {("Leeds", "GR-10"): 12, ("Leeds", "GS-22"): 0, ("High St", "GR-10"): 30}


def read(folder, text, known=KNOWN, lead_days=5, **options):
    path = write(folder, text.split("|"))[0]
    items, notes = read_stock(path, Settings(), known, lead_days=lead_days, **options)
    return items, " ".join(notes)


def by_item(items, column="on_hand"):
    return {(store, product): n for store, product, n in items["store", "product", column].rows()}


@pytest.mark.parametrize(
    "text",
    [
        "Branch,Item code,SOH,Min stock,Stock value"
        "|Leeds,GR-10,12,5,9.5|Leeds,GS-22,0,5,0|High St,GR-10,30,5,7",
        "Filiale;Artikel;Bestand;Reserviert|leeds;GR-10;14,0;2|Leeds;GS-22;0;|High St;GR-10;30;0",
        "门店,商品编码,库存数量|Leeds,GR-10,12|Leeds,GS-22,0|High St,GR-10,30",
        "Site,SKU,In stock?,Stock|Leeds,GR-10,1,12|Leeds,GS-22,0,0|High St,GR-10,1,30",
        "Site,SKU,Allocated,Available|Leeds,GR-10,4,12|Leeds,GS-22,9,0|High St,GR-10,0,30",
        "Site,SKU,On hand,Unavailable,Available"
        "|Leeds,GR-10,15,3,12|Leeds,GS-22,0,0,0|High St,GR-10,30,0,30",
        "Site,SKU,In stock,Committed,Ordered,Available"
        "|Leeds,GR-10,13,1,8,20|Leeds,GS-22,0,0,0,0|High St,GR-10,30,0,0,30",
        "Retailer,SKU,Name,Qty|Leeds,7,GR-10,12|Leeds,8,GS-22,0|High St,7,GR-10,30",
        "Site,SKU,Lot,Qty|Leeds,GR-10,a,5|Leeds,GS-22,a,-40|High St,GR-10,a,30|Leeds,GR-10,b,7",
        "SKU,Leeds,HIGH ST,Total|GR-10,12,30,42|GS-22,0,not stocked,0",
        "SKU,Price Leeds,Current quantity Leeds,In stock [High St]|GR-10,9,12,30|GS-22,8,0,",
        "Stock list||Site,SKU,Qty|Leeds,GR-10,12|Leeds,GS-22,0|High St,GR-10,30|Total,,42",
    ],
)
def test_a_list_gives_the_units_that_are_free_to_sell(tmp_path, text):
    assert by_item(read(tmp_path, text)[0]) == FREE


def test_lines_that_are_not_stock_and_negative_counts_are_named(tmp_path):
    items, notes = read(tmp_path, "SKU,Qty|GR-10,-3|,8|gift card,n/a|GS-22,4", ONE_STORE)
    assert by_item(items) == {("all", "GR-10"): 0, ("all", "GS-22"): 4}
    for words in ("line=3, product=", "line=4, on_hand=n/a", "negative count"):
        assert words in notes


def test_units_that_are_owed_stay_owed(tmp_path):
    items, _ = read(tmp_path, "SKU,On hand,Reserved,Available|GR-10,2,9,-7", ONE_STORE)
    assert items["on_hand", "backorders"].rows() == [(0, 7)]


def test_a_single_shop_adds_up_its_places_and_counts_an_open_order_once(tmp_path):
    text = (
        "SKU,Location,Qty,Incoming|GR-10,front,2,24|GR-10,back,9,24|GS-22,front,1,6|GS-22,back,1,"
    )
    items, _ = read(tmp_path, text, ONE_STORE)
    assert items["on_hand", "on_order"].rows() == [(11, 24), (2, 6)]


def test_lead_times_come_from_the_list_or_else_from_the_option(tmp_path):
    text = "SKU,Qty,Lead time (weeks),Pack size|GR-10,1,2,12|GS-22,1,tbd,6"
    items, notes = read(tmp_path, text, ONE_STORE)
    assert items["lead_days", "pack"].rows() == [(14, 12), (5, 6)]
    assert "1 cell(s) of 'Lead time (weeks)' hold no number" in notes
    assert "pack" not in read(tmp_path, text.replace(",12", ",500"), ONE_STORE)[0].columns


@pytest.mark.parametrize(
    ("text", "setting", "choices"),
    [
        ("Site,SKU,Qty|Leeds,GR-10,1", "lead_days", ["7"]),
        ("Site,SKU,Price,zq|Leeds,GR-10,2.5,1|Leeds,GS-22,3,4", "columns.on_hand", ["zq"]),
        (
            "Site,SKU,Date,Qty,Lead|Leeds,GR-10,2024-05-02,4,1|Leeds,GR-10,2024-05-01,9,1",
            "repeats",
            ["latest", "sum"],
        ),
        ("SKU,Qty|GR-10,1", "columns.store", []),
        ("Site,SKU,Qty,Lead|Leeds,GR-10,1,2|Leeds,GR-10,4,2", "repeats", ["sum"]),
    ],
)
def test_what_a_list_leaves_open_is_asked(tmp_path, text, setting, choices):
    with pytest.raises(UnsureError) as raised:
        read(tmp_path, text, lead_days=None)
    assert (raised.value.question.setting, raised.value.question.shown) == (setting, choices)


def test_the_answers_are_followed_and_a_wrong_name_is_refused(tmp_path):
    text = "SKU,Qty,zq|GR-10,1,5|GR-10,1,6"
    items, _ = read(tmp_path, text, ONE_STORE, named={"on_hand": "zq"}, repeats="sum")
    assert items["on_hand"].to_list() == [11]
    with pytest.raises(InputError, match=r"lacks the column\(s\) Stock"):
        read(tmp_path, text, ONE_STORE, named={"on_hand": "Stock"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SKU,Qty", "a header but no rows"),
        ("SKU,Qty,Price|,4,2.5|,5,3", "'SKU' is empty"),
        ("SKU,Qty|GR-10,9|GS-22,4,5", "line=3"),
        ("SKU,on_hand|GR-10,many", "line=2, on_hand=many"),
    ],
)
def test_a_list_that_cannot_be_right_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, ONE_STORE)


def test_the_option_does_not_outweigh_an_items_own_lead_time(tmp_path):
    text = "SKU,Bin,Qty,Lead time|GR-10,a,7,2|GR-10,b,9,|GS-22,a,4,"
    assert read(tmp_path, text, ONE_STORE)[0]["lead_days"].to_list() == [2, 5]
    own_only = text.rpartition("|")[0]
    assert read(tmp_path, own_only, ONE_STORE, lead_days=None)[0]["lead_days"].to_list() == [2]


def test_a_column_that_is_named_as_committed_is_taken_off_what_is_available(tmp_path):
    text = "SKU,Available,zq|GR-10,10,4"
    items, notes = read(tmp_path, text, ONE_STORE, named={"committed": "zq"})
    assert items["on_hand"].to_list() == [6]
    assert "'zq' is taken off 'Available'" in notes


@pytest.mark.parametrize(
    "text",
    [
        "product,on_hand,min_order,shelf_life_days,holding_cost,shortage_cost|GR-10,1,24,14,0.2,3",
        "SKU,Qty,MOQ,Shelf life (weeks),Holding cost per week,Stockout cost|GR-10,1,24,2,0.2,3",
    ],
)
def test_costs_and_limits_of_an_order_are_read(tmp_path, text):
    items, _ = read(tmp_path, text, ONE_STORE)
    figures = items["on_hand", "min_order", "shelf_life_days", "holding_cost", "shortage_cost"]
    assert figures.row(0) == (1, 24, 14, 0.2, 3)


@pytest.mark.parametrize(
    ("text", "column", "due"),
    [
        ("store,product,units,due_days|Leeds,GR-10,24,3", "due_days", 3),
        ("store,product,units,due_date|Leeds,GR-10,24,2024-05-20", "due_date", date(2024, 5, 20)),
        (
            "PO,Branch,SKU,Order date,Qty,ETA|7,leeds,GR-10,14/05/2024,24,20/05/2024",
            "due_date",
            date(2024, 5, 20),
        ),
        ("Site,SKU,Date,Incoming|Leeds,GR-10,2024-05-20,24", "due_date", date(2024, 5, 20)),
    ],
)
def test_a_delivery_is_dated_by_when_it_is_due(tmp_path, text, column, due):
    lines, _ = read_incoming(write(tmp_path, text.split("|"))[0], Settings(), KNOWN)
    assert lines["store", "product", "units", column].rows() == [("Leeds", "GR-10", 24, due)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("store,product,units,Order date|Leeds,GR-10,24,2024-05-20", "no column says when"),
        ("store,product,units,due_days|Leeds,GR-10,24,3|Leeds,GS-22,6,soon", "line=3"),
    ],
)
def test_a_delivery_without_its_time_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_incoming(write(tmp_path, text.split("|"))[0], Settings(), KNOWN)


@pytest.mark.parametrize("text", ["warehouse,store|Hub,leeds", "Branch,Depot|Leeds,Hub"])
def test_warehouses_are_told_from_their_stores(tmp_path, text):
    pairs, _ = read_warehouses(write(tmp_path, text.split("|"))[0], Settings(), KNOWN["store"])
    assert pairs["warehouse", "store"].rows() == [("Hub", "Leeds")]


def test_of_counts_on_several_dates_the_latest_may_be_taken(tmp_path):
    text = "SKU,Counted on,Qty|GR-10,14/05/2024,4|GR-10,30/04/2024,9|GS-22,30/04/2024,7"
    assert read(tmp_path, text, ONE_STORE, repeats="latest")[0]["on_hand"].to_list() == [4, 7]


def test_each_store_may_have_its_own_columns_of_incoming_and_committed_units(tmp_path):
    text = "SKU,Leeds,Incoming Leeds,High St,Reserved (High St),Incoming Hull|GR-10,12,24,30,4,6"
    items, notes = read(tmp_path, text)
    assert items["store", "on_hand", "on_order"].rows() == [
        ("Leeds", 12, 24),
        ("High St", 26, None),
    ]
    assert "'Incoming Hull' is not counted" in notes


def test_a_column_of_numbers_that_has_the_ids_of_the_sales_is_offered(tmp_path):
    known = {"store": ["all"], "product": ["58", "60", "3"]}
    with pytest.raises(UnsureError) as raised:
        read(tmp_path, "Brand,Description,Qty|58,Rake,3|60,Spade,3", known)
    assert (raised.value.question.setting, raised.value.question.shown) == (
        "columns.product",
        ["Brand"],
    )
