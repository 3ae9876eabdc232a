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
COMMON = ctypes.CDLL(epicscorelibs.path.get_lib("Com"))
# With this in TSE, a record keeps the time that it is given.
OWN_TIME = -2
STRING_BYTES = 40
_DBR_STRING, _DBR_CHAR, _DBR_DOUBLE = 0, 1, 10
_NOTIFY_ERROR = 2
_LINK_ALARM = 14
# EPICS counts from 1990.
_EPOCH = 631_152_000


class Address(ctypes.Structure):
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


class _ListNode(ctypes.Structure):
    """`ellCheckNode`."""

    _fields_ = [("next", ctypes.c_void_p), ("previous", ctypes.c_void_p), ("is_on_list", ctypes.c_int)]


class _PutWithCompletion(ctypes.Structure):
    """The start of `processNotify`."""

    _fields_ = [
        ("node", _ListNode),
        ("private", ctypes.c_void_p),
        ("status", ctypes.c_int),
        ("was_processed", ctypes.c_int),
    ]


def _address_of(name: str) -> Address:
    address = Address()
    if CORE.dbNameToAddr(name.encode(), ctypes.byref(address)):
        raise Error(f"the IOC has no record {name}")
    return address


class Record:
    def __init__(self, name: str) -> None:
        self.name = name

    @functools.cached_property
    def _parts(self) -> tuple[Address, ctypes.c_void_p, _TimeStamp]:
        """They exist only once the IOC has started."""
        value = _address_of(self.name)
        return value, ctypes.c_void_p(value.record), _TimeStamp.from_address(_address_of(f"{self.name}.TIME").field)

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

    def _put(self, address: Address, value: float | str) -> None:
        data: object
        if not isinstance(value, str):
            kind, data, count = _DBR_DOUBLE, ctypes.byref(ctypes.c_double(value)), 1
        elif address.elements > 1:
            kind, data, count = _DBR_CHAR, value.encode(), len(value) + 1
        else:
            kind, data, count = _DBR_STRING, value.encode().ljust(STRING_BYTES, b"\0"), 1
        if CORE.dbPut(ctypes.byref(address), kind, data, ctypes.c_long(count)):
            raise Error(f"EPICS has refused {value!r} for {self.name}")


class OutputRecord(Record):
    """One that acts once on each value that is put.

    EPICS also processes a record, with the value that it had, after a put with completion that it could not convert or
    that only acknowledged an alarm. So a value that is used up is marked as undefined, which disables the record. Only
    the put of another value clears that mark.
    """

    def fields(self) -> dict[str, str]:
        """It must be made with these."""
        return {"SDIS": f"{self.name}.UDF", "UDFS": "NO_ALARM"}

    def _field(self, name: str) -> int:
        return int(_address_of(f"{self.name}.{name}").field)

    def overwrite(self, value: float | str) -> None:
        """It is not processed."""
        address, record, _ = self._parts
        CORE.dbScanLock(record)
        try:
            self._put(address, value)
        finally:
            CORE.dbScanUnlock(record)

    def was_put_nothing(self) -> bool:
        """While it is being processed. The core marks a put of no elements with an alarm, and goes on."""
        return ctypes.c_uint16.from_address(self._field("NSTA")).value == _LINK_ALARM

    def finish(self, severity: int, status: int, message: str) -> None:
        """While it is being processed. It shows the alarm as it completes."""
        _, record, _ = self._parts
        has_next_value, is_used_up = (ctypes.c_uint8.from_address(self._field(name)) for name in ("RPRO", "UDF"))
        severity_if_disabled = ctypes.c_uint16.from_address(self._field("DISS"))
        CORE.dbScanLock(record)
        CORE.recGblSetSevrMsg(record, status, severity, b"%s", message.encode())
        severity_if_disabled.value = severity
        is_used_up.value = not has_next_value.value
        CORE.dbScanUnlock(record)

    def fail_put(self) -> None:
        """While it is being processed. If a put with completion began that, its client is told that it has failed."""
        _, record, _ = self._parts
        put = ctypes.POINTER(_PutWithCompletion).from_address(self._field("PPN"))
        CORE.dbScanLock(record)
        # One that was not processed is only waiting behind a plain put.
        if put and put.contents.was_processed:
            put.contents.status = _NOTIFY_ERROR
        CORE.dbScanUnlock(record)
