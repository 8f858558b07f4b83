"""One table of sales, written in the many ways that exports are."""

import csv
import gzip
import io
from dataclasses import dataclass, field
from datetime import date, datetime

import polars as pl
import xlsxwriter
import xlwt

HEADER = ("store", "product", "date", "units", "category")
PRODUCTS = ("007", "7", "NA", "NONE", "4006381333931", 'Café "Süd", 5|6; x')
# Thirteen months, so that every way of writing the dates can be told from the others.
ROWS = [
    (store, product, date(2022 + month // 12, month % 12 + 1, 1), units, f"c{place % 2}")
    for month in range(13)
    for store in ("north", "south")
    for place, product in enumerate(PRODUCTS)
    for units in [(1234567.5, -5.0, 0.0, 12.25, 1000.0, 3.0)[(place + month) % 6]]
]


def styled(units, group="", decimal=".", negative="-{}"):
    text = f"{abs(units):,.2f}".rstrip("0").rstrip(".").translate({44: group, 46: decimal})
    return negative.format(text) if units < 0 else text


@dataclass(frozen=True)
class Dialect:
    suffix: str = ".csv"
    encoding: str = "utf-8"
    separator: str = ","
    end: str = "\n"
    quoting: int = csv.QUOTE_MINIMAL
    header: tuple = HEADER
    dates: object = "%Y-%m-%d"
    numbers: dict = field(default_factory=dict)
    above: tuple = ()
    below: tuple = ()
    between: tuple | None = None
    padding: str = "{}"
    wide: bool = False
    typed: bool = True

    def table(self, rows):
        typed = self.typed and self.suffix in (".xlsx", ".xls")

        def day(value):
            return self.dates(value) if callable(self.dates) else value.strftime(self.dates)

        def figure(value):
            return value if typed else styled(value, **self.numbers)

        day = (lambda value: value) if typed else day
        if self.wide:
            months, series = sorted({row[2] for row in rows}), {}
            for store, product, month, units, category in rows:
                series.setdefault((store, product, category), {})[month] = figure(units)
            body = [[*key, *(own.get(m, "") for m in months)] for key, own in series.items()]
            header = [*self.header[:2], self.header[4], *map(day, months)]
        else:
            body = [[s, p, day(month), figure(units), c] for s, p, month, units, c in rows]
            header = list(self.header)
        body = [[self.padding.format(c) if isinstance(c, str) else c for c in row] for row in body]
        if self.between is not None:
            body.insert(len(body) // 2, self.between)
        return [*self.above, header, *body, *self.below]

    def write(self, stem, rows=ROWS):
        path, table = stem.with_name(stem.name + self.suffix), self.table(rows)
        if self.suffix in (".xlsx", ".xls"):
            write_workbook(path, {"Sales": table})
        elif self.suffix == ".parquet":
            pl.DataFrame(rows, self.header, orient="row").write_parquet(path)
        else:
            text = io.StringIO()
            options = {"delimiter": self.separator, "lineterminator": self.end}
            csv.writer(text, quoting=self.quoting, **options).writerows(table)
            content = text.getvalue().encode(self.encoding)
            path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
        return path


def write_workbook(path, sheets):
    if path.suffix == ".xls":
        book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="dd/mm/yyyy")
        add, save = book.add_sheet, lambda: book.save(path)
    else:
        book = xlsxwriter.Workbook(path, {"strings_to_formulas": False})
        add, save, day = book.add_worksheet, book.close, book.add_format({"num_format": "mmm-yy"})
    for name, table in sheets.items():
        sheet = add(name)
        for row, cells in enumerate(table):
            for column, cell in enumerate(cells):
                if isinstance(cell, date):
                    sheet.write(row, column, datetime(*cell.timetuple()[:3]), day)
                elif cell != "":
                    # As Excel does with digits that are typed in.
                    number = isinstance(cell, str) and cell.isdigit() and len(cell) == 13
                    sheet.write(row, column, float(cell) if number else cell)
    save()


def excel_serial(day):
    return str((day - date(1899, 12, 30)).days)
