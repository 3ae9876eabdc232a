from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ._errors import InputError
from ._native import _EmulatedBoard

if TYPE_CHECKING:
    from typing_extensions import Self

    from ._native import _Path


class Emulator:
    """An IPbus 2.0 board made from an address table, on a UDP port of loopback.

    with crateway.Emulator("top.xml", i2c=["io.i2c@0x68"]) as emulator, crateway.embed() as gateway:
        emulator.on_write("ctrl.reset", lambda value: emulator.set("stat.locked", 1 - value))
        my_script(gateway.board(emulator.uri, table="top.xml"))

    Registers and blocks are memory, and a port is a FIFO. Whatever the table lacks or forbids gives a bus error.
    `values` is a CSV file of registers and their first values. `i2c` and `spi` put chips behind OpenCores masters,
    each as "NODE@ADDRESS[,page=REGISTER][,bytes=N]". It honours the table's register file, or the one that `registers`
    names, and has that file's chips too.

    Hooks run on the board's thread. One that raises gives the client a bus error, and close() raises the exception
    again, unless it is an Emulator.BusError.
    """

    class BusError(Exception):
        """For a hook to raise on purpose."""

    def __init__(
        self,
        table: _Path,
        values: _Path | None = None,
        *,
        registers: _Path | None = None,
        i2c: Sequence[str] = (),
        spi: Sequence[str] = (),
    ) -> None:
        self._hooks = _Hooks()
        self._board = _EmulatedBoard(table, values, registers, i2c, spi, self._hooks.call)
        self._stop = weakref.finalize(self, self._board.close)
        self.uri: str = self._board.uri

    def get(self, register: str | int) -> int:
        """Without hooks or permissions. "ram[5]" is a block's word, and "io.i2c@0x68[0x2b]" a chip's register.

        From a port this takes the oldest word.
        """
        return self._board.get(str(register))

    def set(self, register: str | int, value: int) -> None:
        """As get. To a port this adds a word."""
        self._board.set(str(register), value)

    def on_read(self, register: str | int, hook: Callable[[], int]) -> None:
        """Each read of the register or field gives what `hook` returns."""
        address, mask = self._board.watch(str(register))
        self._hooks.reads.setdefault(address, {})[mask] = hook

    def on_write(self, register: str | int, hook: Callable[[int], object]) -> None:
        """`hook` gets the value of the register or field after each write to its word, changed or not."""
        address, mask = self._board.watch(str(register))
        self._hooks.writes.setdefault(address, {})[mask] = hook

    def close(self) -> None:
        """Stops the board, and raises the first exception of a hook."""
        self._stop()
        raised, self._hooks.raised = self._hooks.raised, None
        if raised is not None:
            raise raised

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _shift_of(mask: int) -> int:
    return (mask & -mask).bit_length() - 1


class _Hooks:
    """By address, and then by mask."""

    def __init__(self) -> None:
        self.reads: dict[int, dict[int, Callable[[], int]]] = {}
        self.writes: dict[int, dict[int, Callable[[int], object]]] = {}
        self.raised: BaseException | None = None

    def call(self, address: int, word: int | None, is_write: bool) -> int | None:
        """None stands for a bus error."""
        try:
            if is_write and word is not None:
                for mask, take in list(self.writes.get(address, {}).items()):
                    take((word & mask) >> _shift_of(mask))
                return word
            for mask, give in list(self.reads.get(address, {}).items()):
                value = give()
                if value << _shift_of(mask) & ~mask:
                    raise InputError(f"a hook gave {value:#x}, which does not fit the mask {mask:#x} at {address:#x}")
                word = (word or 0) & ~mask | value << _shift_of(mask)
            return word
        except Emulator.BusError:
            return None
        except BaseException as error:  # noqa: BLE001 - close() raises it again.
            self.raised = self.raised or error
            return None
