"""The code page of text that is not Unicode."""

import re
from itertools import pairwise

# The letters past ASCII of each language. Under the right page, a text keeps to one of these.
ALPHABETS = (
    *("äöüßé", "àâçéèêëîïôùûœ", "áéíóúñü", "àèéìòù", "áàâãçéêíóôõú", "åäöé", "æøåé", "áðéíóúýþæö"),
    *("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "çğ\u0131öşü",
)
SIGNS = "€£°®™©ºª½¼¾²³µ«»“”„–—…\u00a0\u00b4\u00d7\u2018\u2019"  # noqa: RUF001
# In order of preference: Windows in the West, in Central Europe and in Turkey, DOS, and old Macs.
LATIN = ("cp1252", "cp1250", "cp1254", "cp850", "mac_roman", "iso8859_2")
OTHERS = ["cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"]
OTHERS += ["cp932", "gb18030", "big5", "cp949"]
# Fewer letters than this do not tell one script from another.
FEWEST_LETTERS = 12


def likely_pages(sample: bytes) -> list[str]:
    """Return the one page that suits `sample`, or else those that it may be in."""
    words = list(
        dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]*[\x80-\xff][A-Za-z\x80-\xff]*", sample))
    )
    high = len(re.findall(rb"[\x80-\xff]", text := b" ".join(words)))
    # Latin words have an accent here and there. Other scripts have whole runs.
    if 2 * len(b"".join(re.findall(rb"[\x80-\xff]{3,}", text))) <= high:
        misfits = {page: _misfits(text, page) for page in LATIN}
        best = min(LATIN, key=misfits.__getitem__)
        # Western files mix languages, so another page must fit outright to win over theirs.
        return [best if misfits[best] <= min(0.05 * high, misfits[LATIN[0]] / 2) else LATIN[0]]
    from charset_normalizer import from_bytes

    lines = b"\n".join(line for line in sample.splitlines()[:-1] or [sample] if not line.isascii())
    cells = b" ".join(
        dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", lines or sample))
    )
    found = sorted(
        from_bytes((cells + b" ") * 4, cp_isolation=OTHERS), key=lambda m: (m.chaos, -m.coherence)
    )
    ranks = [(each.chaos, each.coherence) for each in found]
    clear = high >= FEWEST_LETTERS and len(set(ranks[:2])) == len(ranks[:2])
    return [each.encoding for each in found[: 1 if clear else 4]]


def _misfits(text: bytes, page: str) -> int:
    """Count the characters that are neither of one alphabet nor signs in their place."""
    decoded = text.decode(page, "replace")
    letters = [each.lower() for each in decoded if not each.isascii() and each not in SIGNS]
    strange = min(sum(letter not in alphabet for letter in letters) for alphabet in ALPHABETS)
    inside = re.findall(rf"[a-z](?=[{SIGNS[:-2]}][a-z])", decoded)
    capitals = sum(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(decoded))
    return strange + len(inside) + capitals
