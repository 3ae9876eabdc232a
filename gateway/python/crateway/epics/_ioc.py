"""The IOC: loading its records, and feeding them from the poller."""

from __future__ import annotations

import ctypes
import tempfile
import time
from collections.abc import Callable, Sequence

import epicscorelibs.path
from softioc import asyncio_dispatcher, builder, softioc

from .._errors import Error
from .._poller import Poller
from ._readback import Readback
from ._setpoint import WRITABLE_GROUP, Setpoint

# Level 0 is the value alone. A client that could write other fields could silence an alarm, or make a setpoint scan.
_ACCESS_RULES = f"""
ASG(DEFAULT) {{ RULE(1, READ) }}
ASG({WRITABLE_GROUP}) {{ RULE(1, READ) RULE(0, WRITE) }}
"""
# In the IOC's queue, besides what one batch of samples needs.
_SPARE_ROOM = 2000
# For each point: its value, its raw value, two states of its write, and the write's completion.
_ROOM_PER_POINT = 5
# It is looked this often whether to stop.
_SLICE = 0.2


class _QueueStatistics(ctypes.Structure):
    """`callbackQueueStats` of EPICS. Each array has one count for each priority."""

    _fields_ = [
        ("size", ctypes.c_int),
        ("used", ctypes.c_int * 3),
        ("most_used", ctypes.c_int * 3),
        ("overflows", ctypes.c_int * 3),
    ]


class Ioc:
    def __init__(self, poller: Poller, names: Sequence[str]) -> None:
        self._poller = poller
        self._core = ctypes.CDLL(epicscorelibs.path.get_lib("dbCore"))
        self._readbacks = {}
        for point, name in zip(poller.points, names):
            if point.period is not None:
                self._readbacks[point.index] = Readback(name, point)
            if point.writable:
                Setpoint(name, point, poller)
        builder.LoadDatabase()
        self._core.callbackSetQueueSize(_ROOM_PER_POINT * len(names) + _SPARE_ROOM)
        with tempfile.NamedTemporaryFile("w", suffix=".acf") as rules:
            rules.write(_ACCESS_RULES)
            rules.flush()
            self._core.asSetFilename(rules.name.encode())
            softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher())
        if not ctypes.c_int.in_dll(ctypes.CDLL(epicscorelibs.path.get_lib("Com")), "asActive").value:
            raise Error("EPICS has not taken the access rules")

    def _backlog(self) -> int:
        statistics = _QueueStatistics()
        self._core.callbackQueueStatus(0, ctypes.byref(statistics))
        return int(max(statistics.used))

    def serve(self, should_stop: Callable[[], bool]) -> None:
        while not should_stop():
            # A full queue drops updates, and their records would show old values as valid. The poller keeps the latest.
            if self._backlog() > _SPARE_ROOM // 2:
                time.sleep(0.005)
                continue
            samples = self._poller._native.wait(_SLICE)
            if samples is None:
                raise Error("the poller has stopped")
            for sample in samples:
                self._readbacks[sample.point.index].show(sample)
