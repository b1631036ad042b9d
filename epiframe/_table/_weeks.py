"""Numbered weeks, in the calendars that agencies use."""

import datetime as dt
import re
import time
from typing import NamedTuple

from epiframe._errors import InputError, warn
from epiframe._table._cells import ISO_WEEK
from epiframe._table._sheet import Column

# Week 1 holds this day of January, and begins on this day of the week, with Monday as 0.
_CALENDARS = {"iso": (4, 0), "mmwr": (4, 6), "%U": (7, 6), "%W": (7, 0)}
_NAMES = {"iso": "ISO", "mmwr": "MMWR", "%U": "%U", "%W": "%W"}
# A spreadsheet drops the last 0 of 2020.10, so after a point both figures must be there.
_YEAR_FIRST = re.compile(
    r"(?i)(\d{4})(?:(?:[-/ _]|[-/ _]?(?:[ek]?w|wk|week) ?)(\d\d?)|[.,]?(\d\d))"
)
_WEEK_FIRST = re.compile(r"(?i)(?:(?:[ek]?w|wk|week) ?)?(\d\d?)(?:[-/ ]|, )(\d{4})")
_DIRECTIVE = re.compile("%[VUW]")


class Week(NamedTuple):
    year: int
    number: int
    weekday: int | None = None
    """With Monday as 0."""
    clock: dt.timedelta = dt.timedelta()


def is_weekly(form: str) -> bool:
    """Whether a `strptime` format dates by the week."""
    return bool(_DIRECTIVE.search(form)) and not re.search("%[djSfcxX]", form)


def parse(text: str, form: str | None, year: int | None, told: bool) -> Week | None:
    """The week in a cell. Only if we are `told` of weeks is 2020-01 one."""
    if form is not None:
        # strptime drops a week without its day, and runs week 53 on into the next year. So the
        # number is read as seconds.
        try:
            found = time.strptime(text, _DIRECTIVE.sub("%S", form).replace("%G", "%Y"))
        except ValueError:
            return None
        year = found.tm_year if re.search("%[YyG]", form) else year
        weekday = found.tm_wday if re.search("%[aAuw]", form) else None
        clock = dt.timedelta(hours=found.tm_hour, minutes=found.tm_min)
        return Week(year, found.tm_sec, weekday, clock) if year else None
    if match := ISO_WEEK.fullmatch(text):
        return Week(int(match[1]), int(match[2]), int(match[3]) - 1 if match[3] else None)
    if told and (match := _YEAR_FIRST.fullmatch(text)):
        return Week(int(match[1]), int(match[2] or match[3]))
    if told and (match := _WEEK_FIRST.fullmatch(text)):
        return Week(int(match[2]), int(match[1]))
    return Week(year, int(text)) if told and year and re.fullmatch(r"\d\d?", text) else None


def _first_day(year: int, calendar: str) -> dt.datetime:
    day, weekday = _CALENDARS[calendar]
    held = dt.datetime(year, 1, day)
    return held - dt.timedelta((held.weekday() - weekday) % 7)


def _length(year: int, calendar: str) -> int:
    return (_first_day(year + 1, calendar) - _first_day(year, calendar)).days // 7


def _exists(week: Week, calendar: str) -> bool:
    if not dt.MINYEAR < week.year < dt.MAXYEAR:
        return False
    if week.number == 0:  # the days before the first Sunday or Monday
        return calendar[0] == "%" and _first_day(week.year, calendar).day > 1
    return week.number <= _length(week.year, calendar)


def date_of(week: Week, calendar: str) -> dt.datetime:
    """A week is dated by its first day."""
    if not _exists(week, calendar):
        raise ValueError(week)
    day = 0 if week.weekday is None else (week.weekday - _CALENDARS[calendar][1]) % 7
    return _first_day(week.year, calendar) + dt.timedelta(7 * (week.number - 1) + day) + week.clock


def _check_seasons(column: Column, weeks: dict[int, Week]) -> None:
    """Warn of weeks that run on past New Year under the year in which their season began."""
    for before, last, (place, week) in zip(
        weeks.values(), [*weeks.values()][1:], [*weeks.items()][2:], strict=False
    ):
        running = before.year == last.year == week.year and before.number + 1 == last.number
        if running and last.number >= 52 and week.number == 1:
            warn(
                f"In the table, {column.at(place)} follows the last week of the same year, and is "
                "put before it. If the year is a season's, write that of the calendar."
            )


def settle_calendar(
    column: Column, weeks: dict[int, Week], given: str | None, form: str | None, assumed: bool
) -> str:
    """The calendar of the `weeks`, which are by their place in the column.

    It is `assumed` if nothing in the table or the options speaks for ISO weeks.
    """
    _check_seasons(column, weeks)
    directive = _DIRECTIVE.search(form or "")
    given = given or (directive and directive[0].replace("%V", "iso"))
    given = given or ("mmwr" if "mmwr" in column.header.lower() else None)
    lacking = {
        calendar: next((i for i, week in weeks.items() if not _exists(week, calendar)), None)
        for calendar in ([given] if given else ["iso", "mmwr"])
    }
    possible = [calendar for calendar, place in lacking.items() if place is None]
    if not possible:
        faults = [f"{column.at(i or 0)} is no {_NAMES[name]} week" for name, i in lacking.items()]
        fits = [c for c in ("iso", "mmwr") if all(_exists(week, c) for week in weeks.values())]
        other = f", or give weeks={fits[0]!r} if that is its calendar" if len(fits) == 1 else ""
        raise InputError(f"{', and '.join(faults)}, so not a date. Correct it{other}.")
    if len(possible) == 1:
        return possible[0]
    seen = {week[:2] for week in weeks.values()}
    turns = [year for year, number in seen if number == 52 and (year + 1, 1) in seen]
    holes = {
        calendar: [y for y in turns if _length(y, calendar) == 53 and (y, 53) not in seen]
        for calendar in possible
    }
    if holes["iso"] and not holes["mmwr"]:
        read = "MMWR weeks, which begin on Sunday" if assumed else "ISO weeks, with a hole"
        warn(
            f"The table has no week 53 in {min(holes['iso'])}, as the MMWR calendar has none and "
            f"ISO's has. They were read as {read}. Give weeks='mmwr' or weeks='iso' to be sure."
        )
        return "mmwr" if assumed else "iso"
    if assumed and "iso" not in column.header.lower():
        warn(
            f"The table's {column.header!r} was read as the ISO week, which begins on Monday. Give "
            "weeks='iso' to confirm that, or weeks='mmwr' for the weeks of the CDC and of PAHO."
        )
    return "iso"
