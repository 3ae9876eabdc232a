"""Looking at each Channel Access put before the IOC core converts its value.

The core takes an empty string for 0, `1,5` for 1, state 1.7 for state 1, and no value at all for the one before. A
listener cannot refuse a put, so it spoils such a one instead. The put then fails, and nothing is written.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ._forms import MAX_STATES, Form
from ._record import COMMON, STRING_BYTES, Address, OutputRecord

# Channel Access has its own numbers for types.
_STRING = 0
_WIDER_THAN_A_STATE: dict[int, Any] = {2: ctypes.c_float, 5: ctypes.c_int32, 6: ctypes.c_double}
# No number and no state starts with it.
_SPOILT = b"\x01"


class _Channel(ctypes.Structure):
    """The start of `dbChannel`."""

    _fields_ = [("name", ctypes.c_char_p), ("address", Address)]


class _Put(ctypes.Structure):
    """`asTrapWriteMessage`."""

    _fields_ = [
        ("user", ctypes.c_char_p),
        ("host", ctypes.c_char_p),
        ("channel", ctypes.POINTER(_Channel)),
        ("private", ctypes.c_void_p),
        ("kind", ctypes.c_int),
        ("count", ctypes.c_int),
        ("data", ctypes.c_void_p),
    ]


_Listener = ctypes.CFUNCTYPE(None, ctypes.POINTER(_Put), ctypes.c_int)


@dataclass(frozen=True)
class Receiver:
    """A record that takes puts."""

    record: OutputRecord
    form: Form
    states: Sequence[str]
    # A value that is refused when the record is processed.
    unwritable: float | str

    def inspect(self, put: _Put) -> None:
        if put.count == 0:
            self.record.overwrite(self.unwritable)
        elif put.kind == _STRING:
            if not self._is_whole((ctypes.c_char * STRING_BYTES).from_address(put.data).value):
                ctypes.memmove(put.data, _SPOILT, len(_SPOILT))
        elif self.form is Form.STATES and put.kind in _WIDER_THAN_A_STATE:
            number = _WIDER_THAN_A_STATE[put.kind].from_address(put.data)
            if number.value not in range(MAX_STATES):
                number.value = MAX_STATES

    def _is_whole(self, text: bytes) -> bool:
        """True if the core would use all of it."""
        if self.form is Form.TEXT:
            return True
        if self.form is Form.STATES:
            return text.decode(errors="replace") in [*self.states, *map(str, range(MAX_STATES))]
        return not COMMON.epicsParseDouble(text, ctypes.byref(ctypes.c_double()), None)


class PutInspector:
    """It must be kept for as long as the IOC runs. It hears of the puts whose access rule has `TRAPWRITE`."""

    def __init__(self, receivers: Iterable[Receiver]) -> None:
        self._receivers = {receiver.record.name.encode(): receiver for receiver in receivers}
        self._listener = _Listener(self._hear)
        COMMON.asTrapWriteRegisterListener(self._listener)

    def _hear(self, message: ctypes._Pointer[_Put], is_after: int) -> None:
        put = message.contents
        # The pvAccess server shows no data. It has converted the value already.
        if not is_after and put.data:
            # A record starts with its name.
            self._receivers[ctypes.string_at(put.channel.contents.address.record)].inspect(put)
