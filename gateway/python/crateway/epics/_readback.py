"""The records that show a point's value."""

from __future__ import annotations

import math
from typing import Any

from softioc import alarm, builder

from .._native import Point, Sample
from . import _fields
from ._forms import Form, form_of, number_form, states_of
from ._names import RAW

# With this, a record takes the time that it is given.
_OWN_TIME = -2
_STRING_DIGITS = 39
_SEVERITIES = {"warning": alarm.MINOR_ALARM, "alarm": alarm.MAJOR_ALARM}


def _number_record(name: str, point: Point, form: Form) -> Any:
    fields = {"TSE": _OWN_TIME, **_fields.description(point)}
    if form is Form.TEXT:
        digits = math.ceil(point.bits * math.log10(2))
        if digits <= _STRING_DIGITS:
            return builder.stringIn(name, MPST="Always", **fields)
        return builder.longStringIn(name, length=digits + 1, **fields)
    make = {Form.REAL: builder.aIn, Form.INT32: builder.longIn, Form.INT64: builder.int64In}[form]
    # Only news is published, and the same value twice from a register that clears on read is news.
    return make(name, MDEL=-1, **fields, **_fields.scale(point, form), **_fields.limits(point, form))


class Readback:
    __slots__ = ("_is_text", "_number", "_places", "_state")

    def __init__(self, name: str, point: Point) -> None:
        form = number_form(point)
        self._is_text = form is Form.TEXT
        self._state = None
        self._places: dict[float, int] = {}
        if form_of(point) is Form.STATES:
            self._state = builder.mbbIn(name, *states_of(point), TSE=_OWN_TIME, **_fields.description(point))
            self._places = {value: place for place, value in enumerate(point.meaning.names)}
            name += RAW
        self._number = _number_record(name, point, form)
        self._invalidate(alarm.UDF_ALARM, None)

    def _invalidate(self, status: int, time: float | None) -> None:
        self._number.set_alarm(alarm.INVALID_ALARM, status, timestamp=time)
        if self._state is not None:
            self._state.set_alarm(alarm.INVALID_ALARM, status, timestamp=time)

    def show(self, sample: Sample) -> None:
        value = sample.value
        if value is None:
            self._invalidate(alarm.READ_ALARM if sample.board_answered else alarm.COMM_ALARM, sample.time)
            return
        severity = _SEVERITIES.get(sample.severity or "", alarm.NO_ALARM)
        status = alarm.STATE_ALARM if severity else alarm.NO_ALARM
        if self._state is not None:
            self._state.set(self._places.get(value, len(self._places)), severity, status, sample.time)
        if self._is_text:
            self._number.set(str(value), severity, status, sample.time)
        elif math.isnan(value):
            self._number.set(value, alarm.INVALID_ALARM, alarm.CALC_ALARM, sample.time)
        else:
            # The record compares it with its limits itself, and so says which one it is beyond.
            self._number.set(value, timestamp=sample.time)
