"""The records that show a point's value. Each is INVALID until it is first set."""

from __future__ import annotations

import math

from softioc import alarm
from softioc.builder import records

from .._native import Point, Sample
from . import _fields
from ._forms import Form, form_of, number_form, states_of
from ._names import RAW
from ._record import OWN_TIME, STRING_BYTES, Record

_STATE_PREFIXES = "ZR", "ON", "TW", "TH", "FR", "FV", "SX", "SV", "EI", "NI", "TE", "EL", "TV", "TT", "FT", "FF"
_SEVERITIES = {"warning": alarm.MINOR_ALARM, "alarm": alarm.MAJOR_ALARM}


def _add_number(name: str, point: Point, form: Form) -> None:
    fields = {"TSE": OWN_TIME, **_fields.description(point)}
    digits = math.ceil(point.bits * math.log10(2))
    if form is not Form.TEXT:
        add = getattr(records, {Form.REAL: "ai", Form.INT32: "longin", Form.INT64: "int64in"}[form])
        # Only news is published, and the same value twice from a register that clears on read is news.
        add(name, MDEL=-1, **fields, **_fields.scale(point, form), **_fields.limits(point, form))
    elif digits < STRING_BYTES:
        records.stringin(name, MPST="Always", **fields)
    else:
        records.waveform(name, FTVL="CHAR", NELM=digits + 1, **fields).add_info("Q:form", "String")


class Readback:
    __slots__ = ("_is_text", "_number", "_places", "_state")

    def __init__(self, name: str, point: Point) -> None:
        form = number_form(point)
        self._is_text = form is Form.TEXT
        self._state = None
        self._places: dict[float, int] = {}
        if form_of(point) is Form.STATES:
            states = {f"{prefix}ST": state for prefix, state in zip(_STATE_PREFIXES, states_of(point))}
            records.mbbi(name, TSE=OWN_TIME, **states, **_fields.description(point))
            self._state = Record(name)
            self._places = {value: place for place, value in enumerate(point.meaning.names)}
            name += RAW
        _add_number(name, point, form)
        self._number = Record(name)

    def show(self, sample: Sample) -> None:
        value = sample.value
        if value is None:
            status = alarm.READ_ALARM if sample.board_answered else alarm.COMM_ALARM
            for record in self._number, self._state:
                if record is not None:
                    record.set(None, alarm.INVALID_ALARM, status, sample.time, sample.cause or "")
            return
        if self._is_text or self._state is not None:
            severity = _SEVERITIES.get(sample.severity or "", alarm.NO_ALARM)
            if self._state is not None:
                self._state.set(self._places.get(value, len(self._places)), severity, alarm.STATE_ALARM, sample.time)
            if self._is_text:
                self._number.set(str(value), severity, alarm.STATE_ALARM, sample.time)
                return
        # The record compares a number with its limits itself, and so says which one it is beyond.
        self._number.set(value, alarm.NO_ALARM, alarm.NO_ALARM, sample.time)
