"""The IOC: loading its records, and feeding them from the poller."""

from __future__ import annotations

import ctypes
import tempfile
from collections.abc import Callable, Sequence

from softioc import asyncio_dispatcher, builder, softioc

from .._errors import Error
from .._poller import Poller
from ._puts import PutInspector
from ._readback import Readback
from ._record import COMMON, CORE
from ._setpoint import WRITABLE_GROUP, Setpoint

# Level 0 is the value alone. A client that could write other fields could silence an alarm, or make a setpoint scan.
_ACCESS_RULES = f"""
ASG(DEFAULT) {{ RULE(1, READ) }}
ASG({WRITABLE_GROUP}) {{ RULE(1, READ) RULE(0, WRITE, TRAPWRITE) }}
"""
# The IOC's own default. Each write needs one more place there, to complete.
_QUEUE_SIZE = 2000
# It is looked this often whether to stop.
_SLICE = 0.2


class Ioc:
    def __init__(self, poller: Poller, names: Sequence[str]) -> None:
        self._poller = poller
        self._readbacks = {}
        receivers = []
        for point, name in zip(poller.points, names):
            if point.period is not None:
                self._readbacks[point.index] = Readback(name, point)
            if point.is_writable:
                receivers.append(Setpoint(name, point, poller).receiver)
        self._inspector = PutInspector(receivers)
        builder.LoadDatabase()
        CORE.callbackSetQueueSize(_QUEUE_SIZE + sum(point.is_writable for point in poller.points))
        with tempfile.NamedTemporaryFile("w", suffix=".acf") as rules:
            rules.write(_ACCESS_RULES)
            rules.flush()
            CORE.asSetFilename(rules.name.encode())
            softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher())
        if not ctypes.c_int.in_dll(COMMON, "asActive").value:
            raise Error("EPICS has not taken the access rules")

    def serve(self, should_stop: Callable[[], bool]) -> None:
        while not should_stop():
            samples = self._poller._native.wait(_SLICE)
            if samples is None:
                raise Error("the poller has stopped")
            for sample in samples:
                self._readbacks[sample.point.index].show(sample)
