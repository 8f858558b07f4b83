"""Every file under the input is read or named, and every id has one spelling."""

import pickle
import zipfile

import polars as pl
import pytest

from dtrs_pipeline.readers.files.archives import ZipPath
from tests.support.command import dtrs, panel_of
from tests.support.dialects import ROWS as CELLS
from tests.support.dialects import Dialect
from tests.support.exports import monthly, said, sales, truth, write
from tests.support.iri import LINES, deliver

ROWS = sales()


def table(rows):
    return ["store,product,date,units", *(f"{r.shop},{r.code},{r.day},{r.units}" for r in rows)]


def pack(archive, folder):
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for path in folder.rglob("*"):
            packed.write(path, path.relative_to(folder))
    return archive


@pytest.mark.slow
def test_files_that_are_not_read_are_named_with_the_reason(tmp_path):
    write(tmp_path, table(ROWS), name="data/sales.csv")
    for name in ("more.json", "sub/readme.txt", ".hidden.csv", "late.csv.part"):
        write(tmp_path, ["Nothing, really."], name=f"data/{name}")
    (tmp_path / "data/gone.csv").symlink_to("nowhere")
    text = said(tmp_path / "data")
    for words in ("xls): more.json", "sales): sub/readme.txt", "(hidden): .hidden.csv"):
        assert words in text
    assert "copied): late.csv.part" in text
    assert "file): gone.csv" in text


def test_a_file_without_products_is_no_single_series_beside_one_that_has_them(tmp_path):
    write(tmp_path, table(ROWS), name="data/a.csv")
    write(tmp_path, ["store,date,units", "Hull,2021-01,5"], name="data/b.csv")
    assert "b.csv lacks the column(s) product" in said(tmp_path / "data", status=2)


@pytest.mark.slow
def test_a_zip_archive_is_a_folder(tmp_path):
    (loose := tmp_path / "loose/deep").mkdir(parents=True)
    for number, suffix in enumerate((".csv", ".csv.gz", ".xlsx", ".parquet")):
        Dialect(suffix).write(loose / str(number), [r for r in CELLS if r[2].month % 4 == number])
    expected, archive = panel_of(loose), pack(tmp_path / "all.zip", loose.parent)
    assert panel_of(archive).equals(expected)
    assert panel_of(tmp_path).equals(expected), "beside its unpacked files, it counts once"
    assert "unpacked): all.zip/deep/0.csv" in said(tmp_path)
    content = bytearray(archive.read_bytes())
    content[300] ^= 0xFF
    for damaged in (content, content[:-30]):
        archive.write_bytes(damaged)
        assert "all.zip" in said(archive, status=2)


def test_names_in_an_archive_stay_inside_it_and_must_differ(tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "odd.zip", "w") as packed:
        packed.writestr("north\\a.csv", "a")
        packed.writestr("../b.csv", "b")
    loose, north = sorted(ZipPath(archive).iterdir())
    (inner,) = north.iterdir()
    assert [str(path.relative_to(archive)) for path in (loose, inner)] == ["b.csv", "north/a.csv"]
    # This is how it reaches a cluster's worker.
    with pickle.loads(pickle.dumps(inner)).open("rb") as file:
        assert file.read() == b"a"
    with zipfile.ZipFile(archive, "a") as packed:
        packed.writestr("./b.csv", "c")
    assert "holds two files called b.csv" in said(archive, status=2)


@pytest.mark.slow
def test_iri_extracts_in_an_archive(tmp_path):
    (loose := tmp_path / "loose").mkdir()
    deliver(loose, lines=LINES)
    assert panel_of(pack(tmp_path / "iri.zip", loose)).equals(panel_of(loose))
    write(loose, table(ROWS))
    assert "export.csv" in dtrs("inspect", loose, "--rows").stderr


@pytest.mark.slow
def test_only_the_iri_extracts_that_are_chosen_need_their_stores(tmp_path):
    for category in ("soup", "beer", "milk"):
        deliver(tmp_path / "data" / category, f"{category}_drug_1114_1165")
    (tmp_path / "data/beer/Delivery_Stores").unlink()
    (config := tmp_path / "c.toml").write_text('[iri]\ncategories = ["soup"]')
    done = dtrs("inspect", tmp_path / "data", "--rows", "--config", config)
    assert done.stdout == dtrs("inspect", tmp_path / "data/soup", "--rows").stdout
    left_out = "(left out by [iri]): beer/beer_drug_1114_1165, milk/Delivery_Stores, milk/milk_drug"
    assert left_out in " ".join(done.stderr.split())
    assert "has sales but no Delivery_Stores" in said(tmp_path / "data", status=2)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_hive_folders_give_their_values_as_columns(tmp_path, suffix):
    rows = [row._replace(shop=f"{row.shop} 0/1") for row in ROWS]
    frame = pl.DataFrame(rows, orient="row").rename({"code": "sku"})
    for (shop, day), part in frame.group_by("shop", "day"):
        folder = tmp_path / f"shop={shop.replace('/', '%2F')}/year={day.year}/month={day.month}"
        folder.mkdir(parents=True)
        getattr(part["sku", "units"], f"write_{suffix}")(folder / f"part-0.{suffix}")
    assert monthly(tmp_path) == truth(rows)


@pytest.mark.slow
def test_each_file_may_be_a_store(tmp_path):
    for shop in ("Leeds", "York"):
        lines = (f"{r.code},{r.day},{r.units}" for r in ROWS if r.shop == shop)
        _, *config = write(tmp_path, ["SKU,Date,Qty", *lines], name=f"data/{shop}.csv")
    assert '"(file name)"' in said(tmp_path / "data", status=2)
    config[1].write_text('[columns]\nstore = "(file name)"')
    assert monthly(tmp_path / "data", *config) == truth(ROWS)


@pytest.mark.slow
def test_ids_that_lost_their_zeros_in_one_file_get_a_warning(tmp_path):
    for name, rows, start in (("a", ROWS[:60], "00"), ("b", ROWS[60:], "")):
        lines = table(row._replace(code=start + row.code[3:]) for row in rows)
        write(tmp_path, lines, name=f"data/{name}.csv")
    assert "such as '0010' and '10'" in said(tmp_path / "data")


@pytest.mark.slow
def test_an_id_in_another_case_or_spacing_is_the_known_one(tmp_path):
    later = [r._replace(shop=r.shop.upper(), code=r.code.replace("-", " - ")) for r in ROWS[60:]]
    labels = write(tmp_path, ["product,category", "gr-10,tools"], name="labels.csv")[0]
    arguments = write(tmp_path, table(ROWS[:60] + later), f'[lookups]\nproduct = "{labels.name}"')
    assert monthly(*arguments) == truth(ROWS)
    assert "'LEEDS' as 'Leeds'" in said(*arguments)
    assert panel_of(*arguments).filter(category="tools")["product"].unique().to_list() == ["GR-10"]


def test_ids_that_each_have_their_own_figures_stay_apart(tmp_path):
    rows = [row._replace(code={"GR-10": "aB", "GS-22": "Ab"}.get(row.code, "c")) for row in ROWS]
    assert monthly(*write(tmp_path, table(rows))) == truth(rows)


def test_text_is_no_formula_on_standard_output(tmp_path):
    rows = panel_of(*write(tmp_path, table(row._replace(shop="@x") for row in ROWS[::6])))
    assert set(rows["store"]) == {"'@x"}
