"""Labels that are times, in any CF calendar: how far apart they are, and where in their cycle."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

_ISO = re.compile(r"(-?\d{4,})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?")
_WITHIN = re.compile(r"(?<!\d)\d{4}[-/_.]?\d\d([-/_.]?\d\d([T_ -]?\d\d(:?\d\d){0,2})?)?(?!\d)")
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_YEAR, _DAY = 365.25, 86400
_Fields = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""Year, month, day, and seconds of the day."""
MIDDLE = "_middle"
"""Follows a time coordinate's name, for the middles of periods that it stamps at their end."""


@dataclass(frozen=True)
class Times:
    days: np.ndarray
    """Since any one moment."""
    year: np.ndarray
    month: np.ndarray
    day: np.ndarray
    day_of_year: np.ndarray
    minute_of_day: np.ndarray

    @property
    def step(self) -> float:
        """The usual number of days from one time to the next."""
        steps = np.diff(np.unique(self.days))
        return float(np.median(steps)) if len(steps) else np.inf

    def dates(self) -> np.ndarray:
        """As ISO text, to the day."""
        fields = ((self.year, 4), (self.month, 2), (self.day, 2))
        year, month, day = (np.strings.zfill(one.astype(str), width) for one, width in fields)
        return year + "-" + month + "-" + day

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
    """None unless every label is a date: NumPy's, ISO text, or the likes of 20180101."""
    fields = _fields(labels) if labels.size else None
    if fields is None:
        return None
    year, month, day, seconds = fields
    if not ((month >= 1) & (month <= 12)).all():
        return None
    if calendar is None and ((month == 2) & (day == 30)).any():
        calendar = "360_day"
    calendar = (calendar or "").lower()
    new_year, day_of_year = _days(year, month, calendar)
    day_of_year = day_of_year + day - 1
    whole_days = new_year + day_of_year
    days = whole_days - whole_days.min() + seconds / _DAY
    if _are_even_months(days, 12 * year + month):
        months = np.rint(12 * (year + (day_of_year + seconds / _DAY) / _YEAR)).astype(np.int64)
        year, month, day = months // 12, months % 12 + 1, np.ones_like(day)
    return Times(days, year, month, day, day_of_year, (seconds // 60).astype(np.int64))


def dates_after(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Decode "months since", which CF's libraries refuse since months differ in length."""
    import cftime

    # IRI's files call their calendar "360", and other tools write only a year and a month.
    calendar = "360_day" if calendar == "360" else calendar.lower()
    since = re.sub(r"^(\d+-\d+)$", r"\1-1", units.partition(" since ")[2].strip().upper())
    start = cftime.num2date(0, f"days since {since}", calendar)

    def date(count: float) -> cftime.datetime:
        whole, part = divmod(round(count, 4), 1)
        first, following = (
            start.replace(year=start.year + months // 12, month=months % 12 + 1, day=1)
            for months in (start.month - 1 + int(whole), start.month + int(whole))
        )
        length = following - first
        return first + min(timedelta(start.day - 1) + part * length, length - timedelta(1))

    dates = np.array([date(count) for count in counts.tolist()])
    is_ours = calendar in ("standard", "gregorian", "proleptic_gregorian")
    return np.array([one.isoformat() for one in dates], "datetime64[s]") if is_ours else dates


def _fields(labels: np.ndarray) -> _Fields | None:
    if labels.dtype.kind == "M" and not np.isnat(labels).any():
        years, months, days = (labels.astype(f"datetime64[{unit}]") for unit in "YMD")
        return (
            years.astype(np.int64) + 1970,
            (months - years).astype(np.int64) + 1,
            (days - months).astype(np.int64) + 1,
            (labels - days) / np.timedelta64(1, "s"),
        )
    if labels.dtype.kind in "iuf":
        return _compact_fields(labels.astype(float))
    if labels.dtype.kind != "U":
        return None
    if _ISO.fullmatch(labels[0]):
        found = [match.groups("0") for match in map(_ISO.fullmatch, labels.tolist()) if match]
        if len(found) < len(labels):
            return None
        parts = np.array(found, float).T
        year, month, day = parts[:3].astype(np.int64)
        return year, month, day, np.dot([3600, 60, 1], parts[3:])
    if not (date := _WITHIN.search(labels[0])):
        return None
    # In names such as sst_2018-01-31.tif, nothing but the date's digits may differ.
    letters = np.ascontiguousarray(labels).view(np.uint32).reshape(len(labels), -1)
    places = [at for at in range(*date.span()) if labels[0][at].isdigit()]
    digits = letters[:, places].astype(np.int64) - ord("0")
    if np.delete(letters != letters[0], places, 1).any() or ((digits < 0) | (digits > 9)).any():
        return None
    return _compact_fields(digits @ 10.0 ** np.arange(len(places))[::-1], not date[0].isdigit())


def _compact_fields(numbers: np.ndarray, is_punctuated: bool = False) -> _Fields | None:
    """From 201801 to 20180131235959, and 20180131.5 as CDO writes noon."""
    length = len(f"{numbers[0]:.0f}")
    years = numbers // 10.0 ** (length - 4)
    if length not in range(6, 15, 2) or not ((years >= 1700) & (years <= 2300)).all():
        return None
    whole, part = numbers.astype(np.int64), numbers % 1
    # Serial numbers can look like dates for a while, but not across the turn of a month or a day.
    if (part.any() and length != 8) or not (is_punctuated or np.ptp(whole // 100)):
        return None
    padded = whole * 10 ** (14 - length)
    month, day, hour, minute, second = (padded // 10**power % 100 for power in (8, 6, 4, 2, 0))
    day = day + (length == 6)
    if not ((day >= 1) & (day <= 31) & (hour < 24) & (minute < 60) & (second < 60)).all():
        return None
    return years.astype(np.int64), month, day, 3600 * hour + 60 * minute + second + _DAY * part


def _are_even_months(days: np.ndarray, months: np.ndarray) -> bool:
    """Whether times a twelfth of a year apart straddle the months' starts, two to some months."""
    distinct, firsts = np.unique(days, return_index=True)
    steps = np.diff(distinct)
    near = steps[steps < 45]
    is_monthly = len(near) > 0 and near.min() >= 30 and abs(near.mean() - _YEAR / 12) < 0.15
    return bool(is_monthly and not np.diff(months[firsts]).all())


def _days(year: np.ndarray, month: np.ndarray, calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """The days before the year, and those of the year before the month."""
    if calendar in ("360_day", "360"):
        return 360 * year, 30 * (month - 1)

    def leap_years(until: np.ndarray) -> np.ndarray:
        if calendar in ("noleap", "365_day", "all_leap", "366_day"):
            return until * (calendar in ("all_leap", "366_day"))
        return until // 4 - (calendar != "julian") * (until // 100 - until // 400)

    is_leap = leap_years(year) - leap_years(year - 1)
    return 365 * year + leap_years(year - 1), _MONTH_STARTS[month - 1] + is_leap * (month > 2)
