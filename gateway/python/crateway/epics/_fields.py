"""What the table and the register file put into the fields of a record."""

from __future__ import annotations

import math
from typing import Any

from .._native import Point
from ._forms import Form

_DESCRIPTION_BYTES = 40
_UNIT_BYTES = 15
_DEFAULT_DECIMALS = 3


def _without_macros(text: str) -> str:
    """EPICS would expand a macro in a field, and refuses an escaped one."""
    return text.replace("$(", "$ (").replace("${", "$ {")


def _cut(text: str, size: int) -> str:
    line = " ".join(text.replace("\0", " ").split())
    return _without_macros(line).encode()[:size].decode(errors="ignore")


def description(point: Point) -> dict[str, Any]:
    return {"DESC": _cut(point.description, _DESCRIPTION_BYTES)} if point.description else {}


def _decimals(point: Point) -> int:
    """Enough to show one step."""
    if point.range is None:
        return _DEFAULT_DECIMALS
    step = (point.range[1] - point.range[0]) / (2**point.bits - 1)
    return min(15, max(0, 1 - math.floor(math.log10(step)))) if 0 < step < math.inf else _DEFAULT_DECIMALS


def scale(point: Point, form: Form) -> dict[str, Any]:
    """The unit and the range of a number."""
    fields: dict[str, Any] = {}
    if unit := point.meaning.unit:
        fields["EGU"] = _cut(unit, _UNIT_BYTES)
    if point.range is not None:
        fields["LOPR"], fields["HOPR"] = point.range if form is Form.REAL else map(int, point.range)
    if form is Form.REAL:
        fields["PREC"] = _decimals(point)
    return fields


def limits(point: Point, form: Form) -> dict[str, Any]:
    """A record is in alarm at its limit, and a register only beyond it. So each is the first value that is beyond."""
    fields: dict[str, Any] = {}
    meaning = point.meaning
    for bounds, severity, high, low in (
        (meaning.warn, "MINOR", ("HIGH", "HSV"), ("LOW", "LSV")),
        (meaning.alarm, "MAJOR", ("HIHI", "HHSV"), ("LOLO", "LLSV")),
    ):
        if (above := bounds.get("above")) is not None:
            fields[high[0]] = math.nextafter(above, math.inf) if form is Form.REAL else math.floor(above) + 1
            fields[high[1]] = severity
        if (below := bounds.get("below")) is not None:
            fields[low[0]] = math.nextafter(below, -math.inf) if form is Form.REAL else math.ceil(below) - 1
            fields[low[1]] = severity
    # EPICS refuses the tiny numbers next to zero.
    for name, value in fields.items():
        if isinstance(value, float) and abs(value) < 1e-300:
            fields[name] = math.copysign(1e-300, value)
    return fields
