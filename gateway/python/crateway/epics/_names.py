"""The names of the records."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .._errors import InputError
from .._native import Point
from ._forms import Form, form_of

MAX_LENGTH = 60
SETPOINT = ":SP"
STATUS = ":STATUS"
RAW = ":RAW"
_ILLEGAL = re.compile(r"[^A-Za-z0-9_:+\-\[\]<>;]")


def suffixes_of(point: Point) -> list[str]:
    """One for each of its records."""
    suffixes = []
    if point.period is not None:
        suffixes += ["", RAW] if form_of(point) is Form.STATES else [""]
    if point.is_writable:
        suffixes += [SETPOINT, STATUS]
    return suffixes


def _name_of(point: Point, prefix: str, renames: Sequence[tuple[str, str]]) -> str:
    name = f"{point.board}.{point.register}"
    for old, new in renames:
        name = name.replace(old, new)
    return prefix + _ILLEGAL.sub("_", name.replace(".", ":"))


def _place(point: Point) -> str:
    return f"{point.register!r} of {point.board!r}"


def names_of(points: Sequence[Point], prefix: str, renames: Sequence[tuple[str, str]]) -> list[str]:
    """One for each point, without a suffix. Names that EPICS cannot have are refused."""
    if illegal := _ILLEGAL.search(prefix):
        raise InputError(f"the prefix has {illegal.group()!r}, which the name of a record cannot")
    names = [_name_of(point, prefix, renames) for point in points]
    owners: dict[str, Point] = {}
    for point, name in zip(points, names):
        if not name or name[0] in "-+[":
            raise InputError(f"{_place(point)} would be {name!r}, and no record may begin so; give a --prefix")
        for suffix in suffixes_of(point):
            record = name + suffix
            if len(record) > MAX_LENGTH:
                raise InputError(
                    f"{_place(point)} would be {record}, which has {len(record)} characters, "
                    f"and EPICS allows {MAX_LENGTH}; shorten a part of it with --rename OLD=NEW"
                )
            if owners.setdefault(record, point) is not point:
                raise InputError(
                    f"{_place(owners[record])} and {_place(point)} would both be {record}; "
                    "change one with --rename OLD=NEW"
                )
    return names
