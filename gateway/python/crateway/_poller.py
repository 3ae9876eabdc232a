"""Reading a crate again and again, on threads that never wait for Python."""

from __future__ import annotations

import math
import os
import time
import weakref
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, NamedTuple

from ._errors import DisconnectedError
from ._native import Board, Gateway, Point, Sample, _Poller
from ._records import Outcome

if TYPE_CHECKING:
    from typing_extensions import Self

# A wait looks for signals this often.
_SLICE = 0.1


class Written(NamedTuple):
    """What became of a Poller's write."""

    outcome: Outcome
    cause: str | None


def _stop(native: _Poller, process: int) -> None:
    # A forked child has none of the threads.
    if os.getpid() == process:
        native.stop()


class Poller:
    """Reads registers of many boards, each at its own period, and gives each value its time, validity and alarm state.

    with crateway.Poller(boards, ["sysmon.*"]).start(gateway) as poller:
        while True:
            for sample in poller.wait():
                print(sample.point.board, sample.point.register, sample.value)
    """

    def __init__(
        self, boards: Iterable[Board], registers: Sequence[str], *, every: float = 1.0, writable: Sequence[str] = ()
    ) -> None:
        """Nothing is sent. `every` is the period, in seconds, of registers that have none in the register file."""
        self._adopt(_Poller(list(boards), registers, every, writable))

    @classmethod
    def _around(cls, native: _Poller) -> Poller:
        poller = cls.__new__(cls)
        poller._adopt(native)
        return poller

    def _adopt(self, native: _Poller) -> None:
        self._native = native
        self._points = tuple(native.points)
        self._process = os.getpid()
        self._close = weakref.finalize(self, _stop, native, self._process)

    def _check_process(self) -> None:
        if os.getpid() != self._process:
            raise DisconnectedError("this poller belongs to the parent process; make another after a fork")

    @property
    def points(self) -> tuple[Point, ...]:
        """Board by board, in the order of their tables."""
        return self._points

    @property
    def missed_periods(self) -> int:
        """The readings that were skipped for lack of time, summed over all boards."""
        self._check_process()
        return self._native.missed_periods

    def start(self, gateway: Gateway, *, changes_only: bool = False) -> Poller:
        """Begins to read, on connections of its own to this gateway."""
        self._check_process()
        self._native.start(gateway, changes_only)
        return self

    def wait(self, timeout: float | None = None) -> list[Sample]:
        """The samples since the last call; of several for one point, only the latest.

        It is empty if `timeout` passes first, or once the poller is closed.
        """
        self._check_process()
        end = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            left = max(0.0, end - time.monotonic())
            samples = self._native.wait(min(left, _SLICE))
            if samples is None or samples or left <= _SLICE:
                return samples or []

    def write(self, point: Point, value: float) -> Future[Written]:
        """Queues a write in the register's unit. It is never repeated, and cannot be cancelled.

        It raises InputError if the point is not writable, or the value does not fit.
        """
        self._check_process()
        future: Future[Written] = Future()
        future.set_running_or_notify_cancel()
        self._native.write(point, value, lambda outcome, cause: future.set_result(Written(outcome, cause)))
        return future

    def close(self) -> None:
        """Stops reading, and waits until every write has had its outcome."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
