"""A planner at the workbook's Adjustments sheet. Each takes a workspace, or a workbook's path."""

import openpyxl


def _open(place):
    path = place if place.suffix == ".xlsx" else place / "outputs/workbook.xlsx"
    book = openpyxl.load_workbook(path)
    return path, book, [cell.value for cell in book["Adjustments"][1]]


def type_into_sheet(place, row=None, **cells):
    """Fill in some cells of a `row`, by default a new one, and save."""
    path, book, header = _open(place)
    row = row or book["Adjustments"].max_row + 1
    for name, value in cells.items():
        cell = book["Adjustments"].cell(row, header.index(name) + 1, value)
        if isinstance(value, str):
            cell.data_type = "s"
    book.save(path)


def delete_from_sheet(place, row):
    path, book, _ = _open(place)
    book["Adjustments"].delete_rows(row)
    book.save(path)


def lines_on_sheet(place):
    """Return the filled cells of each line."""
    _, book, header = _open(place)
    rows = book["Adjustments"].iter_rows(min_row=2, values_only=True)
    return [
        {name: cell for name, cell in zip(header, row, strict=True) if cell is not None}
        for row in rows
    ]
