"""The calendar, the standard columns, and summing lines into a panel. Quick to import."""

from dtrs_model.panel.absent import Absent
from dtrs_model.panel.aggregation import (
    period_plan,
    period_sales,
    refuse_odd_exposure,
    regular_promotion,
)
from dtrs_model.panel.calendar import (
    DAYS,
    MONTHS,
    PERIODS,
    WEEKDAYS,
    YEAR,
    Calendar,
    Period,
    Weekday,
)
from dtrs_model.panel.frequency import PERIOD_OF, Frequency, Grain, doubt_about
from dtrs_model.panel.holidays import region_of
from dtrs_model.panel.layout import (
    IN_STOCK,
    NO_PROMOTION,
    PAID_PRICE,
    PRICES,
    REQUIRED,
    SERIES,
    STANDARD_MODES,
    UNLABELLED,
    Layout,
    check_drivers,
)
from dtrs_model.panel.midnights import next_days, why_next_day
from dtrs_model.panel.modes import compacted, numbered_ids, refuse_second_labels
from dtrs_model.panel.plans import redated_notices, tidied, with_weights
from dtrs_model.panel.spelling import folded, known_spellings, respelled, spelling_notice
from dtrs_model.panel.splits import SPLITS, split_periods
from dtrs_model.panel.strays import stray_dates
from dtrs_model.panel.tally import coded, count_of, from_frame, redated, tally, to_frame, with_label

__all__ = [
    "DAYS",
    "IN_STOCK",
    "MONTHS",
    "NO_PROMOTION",
    "PAID_PRICE",
    "PERIODS",
    "PERIOD_OF",
    "PRICES",
    "REQUIRED",
    "SERIES",
    "SPLITS",
    "STANDARD_MODES",
    "UNLABELLED",
    "WEEKDAYS",
    "YEAR",
    "Absent",
    "Calendar",
    "Frequency",
    "Grain",
    "Layout",
    "Period",
    "Weekday",
    "check_drivers",
    "coded",
    "compacted",
    "count_of",
    "doubt_about",
    "folded",
    "from_frame",
    "known_spellings",
    "next_days",
    "numbered_ids",
    "period_plan",
    "period_sales",
    "redated",
    "redated_notices",
    "refuse_odd_exposure",
    "refuse_second_labels",
    "region_of",
    "regular_promotion",
    "respelled",
    "spelling_notice",
    "split_periods",
    "stray_dates",
    "tally",
    "tidied",
    "to_frame",
    "why_next_day",
    "with_label",
    "with_weights",
]
