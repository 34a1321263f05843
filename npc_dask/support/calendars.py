"""Labels that are times, in any CF calendar: how far apart they are, and where in their cycle."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

_ISO = re.compile(r"(-?\d{4,})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?")
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_YEAR = 365.25


@dataclass(frozen=True)
class Times:
    days: np.ndarray
    """Since any one moment."""
    month: np.ndarray
    day: np.ndarray
    day_of_year: np.ndarray
    minute_of_day: np.ndarray

    @property
    def step(self) -> float:
        """The usual number of days from one time to the next."""
        steps = np.diff(np.unique(self.days))
        return float(np.median(steps)) if len(steps) else np.inf

    def cycle(self) -> tuple[np.ndarray, str] | None:
        """Each time's place in the calendar's cycle, and what the places are. None for years."""
        step = self.step
        if step > 300:
            return None
        if step > 27:
            return self.month, "month"
        date = self.month * 32 + self.day
        # The leap day alone would be fitted exactly.
        leap_day, eve = date == 2 * 32 + 29, date == 2 * 32 + 28
        date = date - leap_day * (2 * leap_day.sum() <= eve.sum())
        if step < 0.9:
            if np.ptp(self.days) < 1.9 * _YEAR:
                return self.minute_of_day, "time of day"
            return date * 1440 + self.minute_of_day, "time of the year"
        for places in (date, self.day_of_year):
            if len(np.unique(places)) <= 1.1 * _YEAR / step + 1:
                return places, "day of the year"
        last = max(int(_YEAR / step) - 1, 0)
        return np.minimum(self.day_of_year // step, last), f"{step:g} days of the year"


def times_of(labels: np.ndarray, calendar: str | None = None) -> Times | None:
    """None unless every label is a date: NumPy's, or ISO text."""
    if labels.dtype.kind not in "MU":
        return None
    texts = labels.astype("datetime64[us]").astype(str) if labels.dtype.kind == "M" else labels
    found = [_ISO.fullmatch(text) for text in texts]
    if not all(found):
        return None
    fields = np.array([one.groups("0") for one in found if one], dtype=float).T
    year, month, day, hour, minute = fields[:5].astype(np.int64)
    if not ((month >= 1) & (month <= 12)).all():
        return None
    if calendar is None and ((month == 2) & (day == 30)).any():
        calendar = "360_day"
    new_year, day_of_year = _days(year, month, (calendar or "").lower())
    day_of_year = day_of_year + day - 1
    whole_days = new_year + day_of_year
    minutes = 60 * hour + minute
    days = whole_days - whole_days.min() + (minutes + fields[5] / 60) / 1440
    return Times(days, month, day, day_of_year, minutes)


def _days(year: np.ndarray, month: np.ndarray, calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """The days before the year, and those of the year before the month."""
    if calendar == "360_day":
        return 360 * year, 30 * (month - 1)

    def leap_years(until: np.ndarray) -> np.ndarray:
        if calendar in ("noleap", "365_day", "all_leap", "366_day"):
            return until * (calendar in ("all_leap", "366_day"))
        return until // 4 - (calendar != "julian") * (until // 100 - until // 400)

    is_leap = leap_years(year) - leap_years(year - 1)
    return 365 * year + leap_years(year - 1), _MONTH_STARTS[month - 1] + is_leap * (month > 2)
