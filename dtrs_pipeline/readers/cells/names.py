"""What a column's name says, by the words in `vocabulary.toml`."""

import re
import unicodedata
from functools import lru_cache

from dtrs_pipeline.readers.cells.words import VOCABULARY, plain

# The meanings of one word. An unknown word has none.
Word = frozenset[str]

STRONG, WEAK = 2.5, 1.5
# A role's own name, such as `units`, counts for more than any other.
OWN_NAME = 6.0
OTHER_MEANING, UNKNOWN_WORD, NUMERAL = -2.0, -0.5, -0.1
LONGEST_NAME = 80
_SIGNS = {"%": " percent ", "$": " dollar ", "€": " euro ", "£": " gbp ", "#": " number "}
_LETTERS = {"ł": "l", "ø": "o", "æ": "ae", "\u0131": "i"}
_ROLES: dict[str, dict[str, dict[str, float]]] = VOCABULARY["roles"]
# Chinese and Japanese script, which sets no spaces between words.
_UNSPACED = "\u3005\u3040-\u30ff\u3400-\u9fff"


def _meanings() -> dict[str, Word]:
    meanings: dict[str, Word] = {}
    for meaning, languages in VOCABULARY["words"].items():
        for word in map(plain, " ".join(languages.values()).split()):
            meanings[word] = meanings.get(word, frozenset()) | {meaning}
    return meanings


_MEANINGS = _meanings()
_UNSPACED_WORDS = sorted(filter(re.compile(f"[{_UNSPACED}]").match, _MEANINGS), key=len)[::-1]
_STATUSES = {
    plain(word): share
    for kind, share in (("returned", -1), ("cancelled", 0))
    for word in " ".join(VOCABULARY["statuses"][kind].values()).split()
}


@lru_cache(maxsize=2**14)
def words_of(header: str) -> tuple[Word, ...]:
    """Split a name at spaces, capitals and digits, join its phrases, and split its compounds."""
    # Power BI puts the table's name first: Sales[Quantity].
    header = re.sub(r"^.*\S\[(.+)\]$", r"\1", header[: 2 * LONGEST_NAME])
    text = re.sub(r"([a-z])([A-Z])|([A-Z])([A-Z][a-z]{2})", r"\1\3 \2\4", header[:LONGEST_NAME])
    text = unicodedata.normalize("NFKC", text.casefold())
    text = text.translate(str.maketrans(_SIGNS | _LETTERS))
    runs = re.findall(rf"[{_UNSPACED}]+|[^\W\d_{_UNSPACED}]+|\d+", text)
    tokens = [token for run in runs for token in _spaced(plain(run))]
    words = []
    while tokens:
        size = next((n for n in (3, 2) if "".join(tokens[:n]) in _MEANINGS), 1)
        words += _split("".join(tokens[:size]))
        del tokens[:size]
    return tuple(words)


def meanings_in(header: str) -> Word:
    return frozenset().union(*words_of(header))


def is_unknown(header: str) -> bool:
    """Whether no word of a name has a meaning that bears on any role."""
    return meanings_in(header) <= {"filler", "numeral", "name", "id"} and not is_named(
        "product", header
    )


@lru_cache(maxsize=2**16)
def name_score(role: str, header: str) -> float:
    """Say how well `header` names `role`: 0 without a known word, and less for another's name."""
    if plain(header) == plain(role):
        return OWN_NAME
    words = [word for word in words_of(header) if word != {"filler"}]
    if role == "promotion_group":
        return STRONG * (words == [{"promotion"}, {"group"}] and "group" in header.lower())
    heads, others = (_ROLES.get(role, {}).get(part, {}) for part in ("is", "with"))
    others = dict.fromkeys(heads, 0.0) | {"numeral": NUMERAL, "filler": 0.0} | others

    def added(word: Word) -> float:
        return max((others.get(meaning, OTHER_MEANING) for meaning in word), default=UNKNOWN_WORD)

    scores = [
        # `Item ID` is more than `Item`, but `Reference ID` no more than `Reference`.
        heads[meaning] + min(rest, 0 if others[meaning] >= 1 else rest)
        for place, word in enumerate(words)
        for rest in [sum(map(added, words[:place] + words[place + 1 :]))]
        for meaning in word & set(heads)
    ]
    if not scores:
        return 0.0 if all(word <= {"numeral"} for word in words) else OTHER_MEANING
    return round(min(max(scores), max(heads.values()) + 1), 2)


def is_named(role: str, header: str) -> bool:
    return name_score(role, header) >= WEAK


def _spaced(run: str) -> list[str]:
    """Cut a run of Chinese or Japanese at the longest words that are known."""
    return list(filter(None, re.split(f"({'|'.join(_UNSPACED_WORDS)})", run)))


def _known(token: str) -> Word | None:
    if token.isdigit():
        return frozenset({"numeral"})
    singular = _MEANINGS.get(token[:-1]) if token.endswith("s") and len(token) > 3 else None
    return _MEANINGS.get(token) or singular


def _split(token: str) -> list[Word]:
    """Split a compound into known words or, failing that, find a long one at either end."""
    if parts := _known_parts(token):
        return parts
    for size in range(len(token) - 3, 3, -1):
        if word := _known(token[-size:]):
            return [frozenset(), word]
        if 4 < size < len(token) - 3 and (word := _known(token[:size])):
            return [word, frozenset()]
    return [frozenset()]


@lru_cache(maxsize=2**12)
def _known_parts(token: str) -> list[Word]:
    if word := _known(token):
        return [word]
    for size in range(len(token) - 2, 2, -1):
        word, rest = _known(token[:size]), token[size:]
        # Short words turn up inside others by chance. `id` and `nr` may end a compound.
        if word and (len(rest) > 2 or "id" in (_known(rest) or ())) and _known_parts(rest):
            return [word, *_known_parts(rest)]
    return []


def share_sold(status: str) -> int:
    """Return what a line's status makes of its units: -1 for a return, 0 if cancelled, else 1."""
    return _STATUSES.get(plain(status), 1)
