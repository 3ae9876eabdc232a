"""The records through which a point is written."""

from __future__ import annotations

import asyncio
import math
import sys
import time
from typing import Any

from softioc import alarm, builder

from .._errors import InputError
from .._native import Point
from .._poller import Poller
from . import _fields
from ._forms import Form, form_of
from ._names import SETPOINT, STATUS
from ._puts import Receiver
from ._record import OWN_TIME, STRING_BYTES, OutputRecord, Record

# The group of the access rules whose value clients may write.
WRITABLE_GROUP = "WRITABLE"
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
        builder.records.stringin(name + STATUS, MPST="Always", TSE=OWN_TIME)
        self._status = Record(name + STATUS)
        # A put with completion ends when the outcome is known. Each record starts with a value that cannot be written.
        fields = {"on_update": self._write, "always_update": True, "blocking": True, "ASG": WRITABLE_GROUP}
        fields.update(_fields.description(point))
        name += SETPOINT
        self._setpoint = OutputRecord(name)
        fields.update(self._setpoint.fields())
        states = list(point.meaning.names.values())
        unwritable: float | str
        if self._form is Form.STATES:
            unwritable = len(states)
            builder.mbbOut(name, *states, initial_value=unwritable, **fields)
        elif self._form is Form.TEXT:
            unwritable = ""
            builder.stringOut(name, initial_value=unwritable, **fields)
        else:
            unwritable = math.nan
            # An integer record would cut what does not fit before we saw it, and drive limits would clamp it.
            builder.aOut(name, initial_value=unwritable, **fields, **_fields.scale(point, self._form))
        self.receiver = Receiver(self._setpoint, self._form, states, unwritable)

    def _number(self, value: Any) -> float:
        # A put with completion may have waited for its turn behind one that has set the value again.
        if self._setpoint.was_put_nothing():
            raise InputError(f"{self._point.register} of {self._point.board}: the put has no value")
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
        self._status.set("writing", alarm.NO_ALARM, alarm.NO_ALARM, time.time())
        outcome, cause = await asyncio.wrap_future(future)
        self._show(f"{outcome}: {cause}" if cause else outcome, _SEVERITIES.get(outcome, alarm.MAJOR_ALARM))

    def _show(self, text: str, severity: int) -> None:
        self._status.set(text[: STRING_BYTES - 1], severity, alarm.WRITE_ALARM, time.time())
        # softioc's set_alarm would process the record again, and so repeat the write.
        self._setpoint.finish(severity, alarm.WRITE_ALARM, text)
        # By the time that a client reads the status, it may be that of another client's write.
        if severity >= alarm.MAJOR_ALARM:
            self._setpoint.fail_put()
