import re

import numpy as np
import pytest

from dtrs_pipeline.readers.sources.iri.format import FEATURES
from dtrs_pipeline.readers.sources.iri.parser import BLANK, FAULTY, RUN, WORD, parse_lines

WIDTHS = (7, 5, 3, 3, 6, 6, 6, 9, 5, 2, 2)


def plainly(line):
    """Read a line with slices and patterns."""
    if len(line := line.removesuffix("\r")) != sum(WIDTHS):
        return FAULTY if line else BLANK
    ends = np.cumsum(WIDTHS)
    *keys, units, _, feature, display, cut = map(line.__getitem__, map(slice, ends - WIDTHS, ends))
    numbers = all(re.fullmatch(r" *\d+", field) for field in (*keys, display, cut))
    if not numbers or not re.fullmatch(r" *-?\d+", units):
        return FAULTY
    store, week, sy, ge, vend, item = map(int, keys)
    feature = feature.strip(" ") or "NONE"
    if max(sy, ge) > 99 or max(vend, item) > 99_999 or int(display) > 2 or int(cut) > 1:
        return FAULTY
    if feature not in FEATURES:
        return FAULTY
    promotion = FEATURES.index(feature) * 6 + int(display) * 2 + int(cut)
    return [store, week, int(f"{sy}{ge:02}{vend:05}{item:05}"), promotion, int(units)]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_randomly_damaged_lines_read_as_plain_python_reads_them(end):
    random, text = np.random.default_rng(0), ""
    for _ in range(20 * RUN + 5):
        keys = (random.integers(10 ** random.integers(1, n + 1)) for n in (7, 4, 2, 2, 5, 5))
        rest = (random.integers(-99, 999), 1.25, f"{random.choice(FEATURES):<4}")
        fields = (*keys, *rest, random.integers(3), random.integers(2))
        line = "".join(str(field).rjust(width) for field, width in zip(fields, WIDTHS, strict=True))
        if random.random() < 0.5:
            at = random.integers(len(line))
            line = line[:at] + random.choice(["", *"07 -:/x\n"]) + line[at + 1 :]
        text += line + end
    found = parse_lines(np.frombuffer(text.encode() + bytes(WORD), np.uint8).copy())
    found = [row[1:] if row[4] >= 0 else row[4] for row in found.T.tolist()]
    assert found == [plainly(line) for line in text.split("\n")[:-1]]
    assert 500 < found.count(FAULTY) < 2000
