"""Which column plays which role."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.readers.tables.dates import month_named, readings, without_time
from dtrs_pipeline.settings import DATE_PARTS, Settings


def _names(nouns: str, endings: str = "") -> set[str]:
    return {noun + ending for noun in nouns.split() for ending in ["", *endings.split()]}


_ID = "id no nr nbr num number code key"
_STORES = "store shop outlet branch location site"
_PRODUCTS = "product item sku upc ean gtin asin plu barcode article material"
# A role's own name wins over its synonyms, and they over names that often mean something else.
SYNONYMS = {
    "store": _names(_STORES, _ID),
    "product": _names(f"{_PRODUCTS} productsku itemsku", _ID),
    "promotion": _names("promotion promo", f"{_ID} name type flag"),
    "date": _names("month week period", "ending end start starting beginning commencing")
    | _names("month week period weekending weekend weekstart monthend monthstart", "date")
    | _names("saledate salesdate orderdate invoicedate transactiondate businessdate")
    | _names("day yearmonth monthyear weekof timestamp datetime"),
    "units": _names("units qty quantity", "sold")
    | _names(
        "unitsales salesunits salesqty salesquantity soldunits soldqty totalunits netunits orderqty"
    ),
    "market": _names("market region storeregion", "id name code"),
    "category": _names("category productcategory itemcategory department dept", "id name code"),
    "promotion_group": _names("promogroup"),
    "year": _names("yr"),
    "revenue": _names("dollars dollarsales salesvalue salesamount turnover netsales netrevenue"),
    "price": _names("unitprice priceperunit sellingprice saleprice retailprice"),
}
LAST_RESORTS = {
    "store": _names(_STORES, "name"),
    "product": _names(_PRODUCTS, "name description") | {"description"},
    "date": _names("time ds"),
    "units": _names("sales sold volume salesvolume demand"),
    "revenue": _names("sales amount value"),
}
TOTAL = (
    r"(?:grand |sub ?-?|eind|sous-)?tota+l[es]?(?: g[eé]n[eé]ral| geral| complessivo)?"
    r"|sum|summe|gesamt(?:ergebnis|summe)?|ergebnis|overall result"
)
_SUMMARY_COLUMN = re.compile(rf"\b(?:{TOTAL}|q[1-4]|h[12]|fy\d*|ytd)\b|^\d{{4}}$|^$", re.IGNORECASE)


@lru_cache(maxsize=2**14)
def plain(header: str) -> str:
    """Drop case, spaces, accents and punctuation: `Promotion Group` is `promotion_group`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", header.casefold())))


def is_known_as(role: str, header: str) -> bool:
    return plain(header) in {plain(role), *SYNONYMS.get(role, ()), *LAST_RESORTS.get(role, ())}


@dataclass(frozen=True)
class Roles:
    """The place of each role's column, and in a wide table the date of each column of units."""

    places: dict[str, int]
    wide: dict[int, str]
    notes: list[str]


@dataclass(frozen=True)
class Wanted:
    """The roles that a table must have and may have."""

    settings: Settings
    required: Sequence[str]
    optional: Sequence[str] = ()

    @property
    def roles(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    def fit(self, header: Sequence[str]) -> float:
        found, wide = self._candidates(header)
        # A title may name a product and two dates. A true header further down wins over it.
        between = range(min(wide, default=0), max(wide, default=0))
        broken = any(n not in wide and not _SUMMARY_COLUMN.search(header[n]) for n in between)
        return 1 - len(self._missing(found, wide)) / len(self.required) - 0.01 * broken

    def match(self, path: Path, header: Sequence[str]) -> Roles:
        candidates, wide = self._candidates(header)
        if missing := self._missing(candidates, wide):
            listed = ", ".join(self.settings.columns.get(role) or role for role in missing)
            has = ", ".join(name[:40] for name in header[:30])
            raise InputError(
                f"{path} lacks the column(s) {listed}. Its header has {has}.\n"
                f'Rename them, or name yours in a --config file: [columns] {missing[0]} = "...".'
            )
        for role, places in candidates.items():
            if len(names := [header[place] for place in places]) > 1:
                fix = f'Choose in a --config file: [columns] {role} = "{names[0]}".'
                raise InputError(
                    f"{path} has {len(names)} columns that could be the {role}: "
                    f"{', '.join(names)}. {fix if len(set(names)) > 1 else 'Rename all but one.'}"
                )
        chosen = {role: places[0] for role, places in candidates.items()}
        unused = [n for n in range(len(header)) if n not in wide and n not in chosen.values()]
        notes = [
            f"The {role} is read from {header[place]!r}, not from {header[other]!r}. "
            f"To change that, set columns.{role}."
            for role, place in chosen.items()
            for other in unused
            if role in self.required and role != "date" and role not in self.settings.columns
            if plain(header[other]) in SYNONYMS.get(role, ())
        ]
        if wide:
            _refuse_odd_dates(path, header, wide, unused)
            if passed := [header[n] for n in unused if not _SUMMARY_COLUMN.search(header[n])]:
                notes.append(f"Beside the dates, these are not read: {', '.join(passed[:20])}.")
        return Roles(chosen, wide, notes)

    def _candidates(self, header: Sequence[str]) -> tuple[dict[str, list[int]], dict[int, str]]:
        plains, named = list(map(plain, header)), self.settings.columns
        # A column that is named for one role, or as a context mode, is no candidate for another.
        taken = {plain(name) for name in (*named.values(), *self.settings.roles)}

        def find(role: str) -> list[int]:
            if (name := named.get(role)) == "":
                return []
            if name in header:
                return [place for place, each in enumerate(header) if each == name]
            tiers = [{plain(name or role)}]
            # A name that could have been found unaided does not rule out others in another file.
            if name is None or is_known_as(role, name) or "units" not in self.required:
                tiers.append({plain(role)})
                lists = (SYNONYMS,) if name else (SYNONYMS, LAST_RESORTS)
                tiers += [known.get(role, set()) - taken for known in lists]
            found = ([n for n, each in enumerate(plains) if each in tier] for tier in tiers)
            return next(filter(None, found), [])

        found = {role: places for role in self.roles if (places := find(role))}
        if "date" not in self.required:
            return found, {}
        parts = {part: places for part in DATE_PARTS if (places := find(part))}
        own = {place for places in parts.values() for place in places}
        if {"year", "month"} <= set(parts) and own >= set(found.get("date", ())):
            found.pop("date", None)
            return found | parts, {}
        if "date" in found or "units" not in self.required:
            return found, {}
        texts = [without_time(name[:80]) for name in header]
        wide = {place: text for place, text in enumerate(texts) if readings(text)}
        if not wide and "year" in parts:
            wide = {place: text for place, text in enumerate(texts) if month_named(text)}
            found["year"] = parts["year"]
        if wide:
            found.pop("units", None)
        return found, wide

    def _missing(self, found: dict[str, list[int]], wide: dict[int, str]) -> list[str]:
        present = {*found, *["date"] * ("month" in found), *["date", "units"] * bool(wide)}
        return [role for role in self.required if role not in present]


def _refuse_odd_dates(
    path: Path, header: Sequence[str], wide: dict[int, str], unused: list[int]
) -> None:
    """Refuse a wide table in which a column of figures would be lost, doubled or misplaced."""
    for place in unused:
        words = re.findall(r"[^\W\d]+|\d+", name := header[place])
        dated = len(words) > 1 and any(re.fullmatch(r"(19|20)?\d\d", word) for word in words)
        if (dated or min(wide) < place < max(wide)) and not _SUMMARY_COLUMN.fullmatch(name):
            if _SUMMARY_COLUMN.search(name) and not any(map(month_named, words)):
                continue
            raise InputError(
                f"{path}: the column {name!r} stands among the months, but is no date. "
                "Correct or remove it."
            )
    texts = list(wide.values())
    if twice := [text for text, count in Counter(texts).items() if count > 1]:
        raise InputError(
            f"{path} has several columns for {twice[0]}. Keep only those that hold units."
        )
    if all(months := [month_named(text) or 0 for text in texts]) and months != sorted(months):
        raise InputError(
            f"{path}: the months run from {texts[0]} to {texts[-1]}, so they cannot all lie in the "
            "row's year. Give each column its year."
        )
