"""Setting a plain record of the running IOC, through the C interface of EPICS.

softioc's own records call back into Python on another thread for each update. That takes several times as long, and
its queue drops updates when it is full.
"""

from __future__ import annotations

import ctypes
import functools

import epicscorelibs.path

from .._errors import Error

CORE = ctypes.CDLL(epicscorelibs.path.get_lib("dbCore"))
# With this in TSE, a record keeps the time that it is given.
OWN_TIME = -2
STRING_BYTES = 40
_DBR_STRING, _DBR_CHAR, _DBR_DOUBLE = 0, 1, 10
# EPICS counts from 1990.
_EPOCH = 631_152_000


class _Address(ctypes.Structure):
    """`dbAddr`."""

    _fields_ = [
        ("record", ctypes.c_void_p),
        ("field", ctypes.c_void_p),
        ("description", ctypes.c_void_p),
        ("elements", ctypes.c_long),
        ("field_type", ctypes.c_short),
        ("field_size", ctypes.c_short),
        ("special", ctypes.c_short),
        ("request_type", ctypes.c_short),
    ]


class _TimeStamp(ctypes.Structure):
    _fields_ = [("seconds", ctypes.c_uint32), ("nanoseconds", ctypes.c_uint32)]


def _address_of(name: str) -> _Address:
    address = _Address()
    if CORE.dbNameToAddr(name.encode(), ctypes.byref(address)):
        raise Error(f"the IOC has no record {name}")
    return address


class Record:
    def __init__(self, name: str) -> None:
        self._name = name

    @functools.cached_property
    def _parts(self) -> tuple[_Address, ctypes.c_void_p, _TimeStamp]:
        """They exist only once the IOC has started."""
        value = _address_of(self._name)
        return value, ctypes.c_void_p(value.record), _TimeStamp.from_address(_address_of(f"{self._name}.TIME").field)

    def set(self, value: float | str | None, severity: int, status: int, time: float, message: str = "") -> None:
        """With None, it keeps its value. Its own limits may raise the severity."""
        address, record, stamp = self._parts
        CORE.dbScanLock(record)
        try:
            if value is not None:
                self._put(address, value)
            if severity:
                CORE.recGblSetSevrMsg(record, status, severity, b"%s", message.encode())
            stamp.seconds = max(0, int(time) - _EPOCH)
            stamp.nanoseconds = int(time % 1 * 1e9)
            CORE.dbProcess(record)
        finally:
            CORE.dbScanUnlock(record)

    def _put(self, address: _Address, value: float | str) -> None:
        data: object
        if not isinstance(value, str):
            kind, data, count = _DBR_DOUBLE, ctypes.byref(ctypes.c_double(value)), 1
        elif address.elements > 1:
            kind, data, count = _DBR_CHAR, value.encode(), len(value) + 1
        else:
            kind, data, count = _DBR_STRING, value.encode().ljust(STRING_BYTES, b"\0"), 1
        if CORE.dbPut(ctypes.byref(address), kind, data, ctypes.c_long(count)):
            raise Error(f"EPICS has refused {value!r} for {self._name}")

    def raise_alarm(self, severity: int, status: int, message: str) -> None:
        """For a record that is being processed. It shows the alarm as it completes."""
        _, record, _ = self._parts
        CORE.dbScanLock(record)
        CORE.recGblSetSevrMsg(record, status, severity, b"%s", message.encode())
        CORE.dbScanUnlock(record)
