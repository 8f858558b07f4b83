"""Headers and dates in other languages and scripts, and dates in other time zones."""

from datetime import date, timedelta

import polars as pl
import pytest

from dtrs_model import DataWarning
from dtrs_model.panel.sales import read_sales
from dtrs_pipeline.readers.cells.dates import readings, without_time
from tests.support.command import panel_of
from tests.support.exports import DAYS, MONEY, MONTHS, ROWS, monthly, sales, table, truth, write


@pytest.mark.parametrize(
    "header",
    [
        "门店名称,商品条码,交易日期,销量,单价,销售金额",
        "門市,產品編號,日期,數量,單價,金額",
        "店舗名,JANコード,売上日,売上数量,単価,売上金額",
        "支店,ｱｲﾃﾑｺｰﾄﾞ,販売日時,個数,価格,売上",
        "Магазин,Код товара,Дата продажи,Кол-во (шт.),Цена,Сумма",
        "Cabang,Kode Barang,Tgl Transaksi,Jumlah Terjual,Harga Satuan,Total Harga",
        "Toko,Produk,Tanggal,Qty,Harga,Jumlah",
    ],
)
def test_a_header_is_understood(tmp_path, header):
    assert monthly(*write(tmp_path, table(header, MONEY))) == truth(ROWS)


@pytest.mark.parametrize(
    "text",
    [
        "2024年8月20日",
        "2024年08月20日 星期二",
        "2024/8/20(火) 9:30",
        "２０２４／０８／２０",  # noqa: RUF001
        "20 августа 2024 \u0433.",
        "вт, 20 авг. 2024",
        "Selasa, 20 Agustus 2024",
        "20-Agt-2024",
        "mar, 20 ago 2024",
        "terça-feira, 20 de agosto de 2024",
        "20 sierpnia 2024",
        "Tues Aug 20 2024",
    ],
)
def test_a_date_is_understood(text):
    assert readings(without_time(text)) == {None: date(2024, 8, 20)}


@pytest.mark.parametrize("text", ["LED 20", "Pro 12", "Lot 2024-08-20", "(45000)", "Mon 12"])
def test_what_only_resembles_a_date_is_none(text):
    assert readings(text) == {}


@pytest.mark.parametrize(
    "name",
    [
        lambda day: f"{day.month}月",
        lambda day: [
            "Jan",
            "Feb",
            "Mar",
            "Apr",
            "Mei",
            "Jun",
            "Jul",
            "Agu",
            "Sep",
            "Okt",
            "Nov",
            "Des",
        ][day.month - 1],
    ],
)
def test_years_may_stand_over_the_names_of_months(tmp_path, name):
    lines = [",," + ",".join(str(day.year) * (day.month == 1) for day in MONTHS)]
    lines.append("Shop,SKU," + ",".join(map(name, MONTHS)))
    for n, row in enumerate(ROWS[:6]):
        lines.append(",".join([row.shop, row.code, *(str(each.units) for each in ROWS[n::6])]))
    assert monthly(*write(tmp_path, lines)) == truth(ROWS)


@pytest.mark.slow
def test_a_week_beside_a_month_counts_by_week_also_across_the_new_year(tmp_path):
    fridays = [date(2020, 11, 6) + timedelta(weeks=n) for n in range(14)]
    line = "{r.day.year},{r.day:%b},{r.day:%V},{r.code},{r.units}"
    path = write(tmp_path, table("Year,Month,Week,SKU,Qty", line, sales(fridays, ["all"])))[0]
    weeks = panel_of(path, "--period", "week")["date"].unique().sort()
    assert weeks.to_list() == [str(day + timedelta(2)) for day in fridays]
    assert monthly(path) == truth(sales(fridays, ["all"]))


def in_utc(rows, zone, hour=0):
    frame = pl.DataFrame(rows).select(store="shop", product="code", date="day", units="units")
    local = pl.col("date").cast(pl.Datetime) + timedelta(hours=hour)
    return frame.with_columns(local.dt.replace_time_zone(zone).dt.convert_time_zone("UTC"))


@pytest.mark.parametrize("zone", ["Europe/London", "Asia/Kolkata", "Pacific/Auckland"])
def test_local_midnights_in_utc_keep_their_day(tmp_path, zone):
    frame = in_utc(ROWS, zone)
    with pytest.warns(DataWarning, match="time zone"):
        assert read_sales(frame, {}).dates == MONTHS
    frame.write_parquet(tmp_path / "sales.parquet")
    frame.write_csv(tmp_path / "sales.csv", datetime_format="%FT%T%.3fZ")
    assert monthly(tmp_path / "sales.parquet") == monthly(tmp_path / "sales.csv") == truth(ROWS)


@pytest.mark.parametrize(("zone", "hour"), [("America/Chicago", 0), ("UTC", 12), ("UTC", 17.9)])
def test_other_times_in_utc_stay_on_their_day(zone, hour):
    assert read_sales(in_utc(sales(DAYS), zone, hour), {}, "day").dates == DAYS
