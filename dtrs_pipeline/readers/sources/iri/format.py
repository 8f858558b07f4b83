"""The facts of the IRI files, shared by their reader and by the writer of samples."""

from datetime import date, timedelta
from itertools import product

SALES_HEADER = "IRI_KEY WEEK SY GE VEND  ITEM  UNITS DOLLARS  F    D PR"
SALES_WIDTH = 54
# The parser reads this many bytes at once, so it needs as many to spare after the last line.
WORD = 8
# Start and end of each field.
SALES_FIELDS = {
    "IRI_KEY": (0, 7),
    "WEEK": (8, 12),
    "SY": (13, 15),
    "GE": (16, 18),
    "VEND": (19, 24),
    "ITEM": (25, 30),
    "UNITS": (31, 36),
    "DOLLARS": (37, 45),
    "F": (46, 50),
    "D": (51, 52),
    "PR": (53, 54),
}

STORES_FILE = "Delivery_Stores"
STORES_HEADER = "IRI_KEY OU EST_ACV  Market_Name              Open Clsd MskdName"
STORES_FIELDS = ("IRI_KEY", "Market_Name", "Open")

CATEGORIES = (
    *("beer", "coffee", "paptowl", "soup", "blades", "carbbev", "cigets", "coldcer", "deod"),
    *("diapers", "factiss", "fzdinent", "fzpizza", "hhclean", "hotdog", "laundet", "margbutr"),
    *("mayo", "milk", "mustketc", "peanbutr", "photo", "razors", "saltsnck", "shamp", "spagsauc"),
    *("sugarsub", "toitisu", "toothbr", "toothpa", "yogurt"),
)

FEATURES = ("NONE", "C", "B", "A", "A+")
# Feature advertisement x display x price reduction. The first is no promotion.
PROMOTIONS = tuple(product(FEATURES, range(3), range(2)))
PROMOTION_IDS = tuple(f"{feature}-D{display}-PR{cut}" for feature, display, cut in PROMOTIONS)
_WORDS = (
    dict(zip(FEATURES, ("", "small ad", "medium ad", "large ad", "ad with coupon"), strict=True)),
    ("", "minor display", "major display"),
    ("", "price cut"),
)
PROMOTION_NAMES = {
    code: " + ".join(filter(None, (_WORDS[0][feature], _WORDS[1][display], _WORDS[2][cut])))
    for code, (feature, display, cut) in zip(PROMOTION_IDS, PROMOTIONS, strict=True)
}
PROMOTION_GROUPS = ("regular price", "price reduction")

# Week 1114 ends on the first Sunday of 2001.
WEEK_ZERO = date(2001, 1, 7) - timedelta(weeks=1114)


def week_ending(week: int) -> date:
    """Return a week's Sunday, which decides its month."""
    return WEEK_ZERO + timedelta(weeks=week)


def weeks_of(year: int) -> range:
    """Return the weeks whose Sunday falls in `year`."""
    first, end = (-((WEEK_ZERO - date(y, 1, 1)).days // 7) for y in (year, year + 1))
    return range(first, end)
