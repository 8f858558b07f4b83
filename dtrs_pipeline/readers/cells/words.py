"""Words in many languages: those of `vocabulary.toml`, and the names of months and weekdays."""

import tomllib
import unicodedata
from functools import cache, lru_cache
from pathlib import Path

from babel.dates import get_day_names, get_month_names

VOCABULARY = tomllib.loads(Path(__file__).with_name("vocabulary.toml").read_text("utf-8"))
# The languages whose months may be cut short.
ABBREVIATED = ("en", "de", "fr", "es", "it", "nl", "pt", "sv", "da", "ru", "id", "zh", "ja")
# In these, the short forms are also names of products: LED, Pro, Lip.
IN_FULL = ("pl", "cs", "fi", "tr", "uk")


@lru_cache(maxsize=2**14)
def plain(text: str) -> str:
    """Drop case, spaces, accents and punctuation: `Promotion Group` is `promotion_group`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def month_named(word: str) -> int | None:
    """Return the number of the month that `word` names, in full or by its first letters."""
    is_too_short = word.isascii() and len(word) < 3
    return None if is_too_short else _months().get(plain(word))


def is_weekday(word: str) -> bool:
    return plain(word) in _weekdays()


@cache
def _months() -> dict[str, int]:
    names = {
        (plain(name), number, language in ABBREVIATED)
        for language in (*ABBREVIATED, *IN_FULL)
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for number, name in get_month_names(width, context, language).items()
        if width == "wide" or language in ABBREVIATED
    }
    for key, words in VOCABULARY["months"].items():
        names |= {(word, int(key), True) for word in words.split()}
    meanings: dict[str, set[int]] = {}
    for name, number, may_be_cut in names:
        for form in (name, *(name[:size] for size in range(3, len(name)) if may_be_cut)):
            meanings.setdefault(form, set()).add(number)
    return {form: min(numbers) for form, numbers in meanings.items() if len(numbers) == 1}


@cache
def _weekdays() -> set[str]:
    return {"tues", "thur", "thurs"} | {
        plain(name)
        for language in (*ABBREVIATED, *IN_FULL)
        for width in ("wide", "abbreviated", "short")
        for name in get_day_names(width, "format", language).values()
    }
