"""The records through which a point is written."""

from __future__ import annotations

import asyncio
import math
import sys
from typing import Any

from softioc import alarm, builder

from .._errors import InputError
from .._native import Point
from .._poller import Poller
from . import _fields
from ._forms import Form, form_of
from ._names import SETPOINT, STATUS

# The group of the access rules whose value clients may write.
WRITABLE_GROUP = "WRITABLE"
_STATUS_BYTES = 39
_SEVERITIES = {
    "done": alarm.NO_ALARM,
    "unconfirmed": alarm.MINOR_ALARM,
    "unknown": alarm.INVALID_ALARM,
}


class Setpoint:
    def __init__(self, name: str, point: Point, poller: Poller) -> None:
        self._point = point
        self._poller = poller
        self._form = form_of(point)
        self._status = builder.stringIn(name + STATUS, MPST="Always")
        # A put with completion ends when the outcome is known. Each record starts with a value that cannot be written.
        fields = {"on_update": self._write, "always_update": True, "blocking": True, "ASG": WRITABLE_GROUP}
        fields.update(_fields.description(point))
        name += SETPOINT
        if self._form is Form.STATES:
            states = point.meaning.names.values()
            self._record = builder.mbbOut(name, *states, initial_value=len(states), **fields)
        elif self._form is Form.TEXT:
            self._record = builder.stringOut(name, initial_value="", **fields)
        else:
            # An integer record would cut what does not fit before we saw it, and drive limits would clamp it.
            self._record = builder.aOut(name, initial_value=math.nan, **fields, **_fields.scale(point, self._form))

    def _number(self, value: Any) -> float:
        if self._form is Form.STATES:
            values = list(self._point.meaning.names)
            if not 0 <= value < len(values):
                raise InputError(f"{self._point.register} of {self._point.board}: it has no state {value}")
            return values[int(value)]
        if self._form is Form.TEXT:
            try:
                return int(value, 16 if value.lower().startswith("0x") else 10)
            except ValueError:
                raise InputError(f"{self._point.register} of {self._point.board}: {value!r} is no number") from None
        return float(value)

    async def _write(self, value: Any) -> None:
        try:
            future = self._poller.write(self._point, self._number(value))
        except InputError as error:
            print(f"crateway-epics: {error}", file=sys.stderr)
            self._show("not_run: does_not_fit", alarm.MAJOR_ALARM)
            return
        self._status.set("writing")
        outcome, cause = await asyncio.wrap_future(future)
        self._show(f"{outcome}: {cause}" if cause else outcome, _SEVERITIES.get(outcome, alarm.MAJOR_ALARM))

    def _show(self, text: str, severity: int) -> None:
        status = alarm.WRITE_ALARM if severity else alarm.NO_ALARM
        self._status.set(text[:_STATUS_BYTES], severity, status)
        # The record takes this up as it completes. Its set_alarm would process it again, and so repeat the write.
        self._record.process_severity(self._record._record, severity, status)
