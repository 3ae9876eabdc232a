"""Crateway for asyncio. Reports arrive through the event loop, with no thread between.

async with crateway.aio.Gateway(crateway.connect()) as gateway:
    boards = [gateway.board(uri) for uri in uris]
    values = await asyncio.gather(*(board.read(0x1000) for board in boards))

A task that waits for a register, or pauses, holds up no other. What a cancelled task has not sent never runs.
"""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import crateway

from ._errors import job_error

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

    from ._native import _Change, _ChipSettings, _Condition, _Path, _Place, _Words

__all__ = ["Board", "Chip", "Gateway"]

_T = TypeVar("_T")
# A gateway that hangs is noticed only by asking.
_ASK_EVERY = 1.0
_STRANDS = 2**32 - 1


class Gateway:
    """Takes over a connection, which nothing else may use meanwhile."""

    def __init__(self, connection: crateway.Gateway) -> None:
        self._connection = connection
        self._open: dict[int, asyncio.Future[crateway.Report]] = {}
        self._last_strand = 0
        self._collector: asyncio.Task[None] | None = None
        self._is_closed = False

    def board(
        self,
        board: str,
        table: _Path | None = None,
        *,
        connections: _Path | None = None,
        registers: _Path | None = None,
    ) -> Board:
        return Board(self, self._connection.board(board, table, connections=connections, registers=registers))

    def boards(self, connections: _Path, *, registers: _Path | None = None) -> dict[str, Board]:
        boards = self._connection.boards(connections, registers=registers)
        return {name: Board(self, board) for name, board in boards.items()}

    async def run(self, job: crateway.Job) -> crateway.Report:
        """Waits for room if the queue is full. A job that fails still gives a report."""
        return (await self.run_all([job]))[0]

    async def run_all(self, jobs: Iterable[crateway.Job]) -> list[crateway.Report]:
        """Runs any number of jobs, on all their boards at once, and those of one board in order.

        The reports are in the same order. If a job cannot be submitted, none after it is, and its exception is
        raised once those before it have ended.
        """
        jobs = list(jobs)
        if self._is_closed:
            raise crateway.InputError("the connection has been closed")
        for job in jobs:
            if not isinstance(job, crateway.Job):
                raise TypeError(f"a Job is needed, not {type(job).__name__}")
        strand = self._strand_for(jobs)
        reports: dict[int, asyncio.Future[crateway.Report]] = {}
        try:
            for job in jobs:
                reports[self._connection._submit_when_room(job, strand)] = asyncio.get_running_loop().create_future()
        finally:
            results = await self._await_reports(reports)
        return results

    async def status(self) -> dict[str, Any]:
        """As `crateway status --json` prints it."""
        with await _in_thread(self._connection.clone) as connection:
            return await _in_thread(connection.status)

    async def run_plan(
        self, plan: crateway.Plan, *, progress: Callable[[crateway.Progress], object] | None = None
    ) -> crateway.PlanReport:
        """Runs it on a thread and a connection of its own. Cancelling the task stops the plan.

        `progress` is called in the event loop.
        """
        loop = asyncio.get_running_loop()
        tell = None if progress is None else lambda step: loop.call_soon_threadsafe(progress, step)
        return await self._aside(lambda connection, stop: plan.run(connection, cancel_when=stop, progress=tell))

    async def _aside(self, call: Callable[[crateway.Gateway, Callable[[], bool]], _T]) -> _T:
        """For work of several jobs. It gets a connection, and a function that says whether its task is cancelled."""
        is_cancelled = threading.Event()

        def run() -> _T:
            with self._connection.clone() as connection:
                if is_cancelled.is_set():
                    raise asyncio.CancelledError
                return call(connection, is_cancelled.is_set)

        return await _in_thread(run, is_cancelled.set)

    def interrupts(self, *boards: Board) -> AsyncGenerator[crateway.Interrupt, None]:
        """Subscribes for as long as the iteration lasts."""
        return self._events(crateway.Gateway.subscribe, boards)

    def resets(self, *boards: Board) -> AsyncGenerator[crateway.Interrupt, None]:
        """The same for the news that an IPbus 2.0 board has been reset."""
        return self._events(crateway.Gateway.subscribe_to_resets, boards)

    async def _events(
        self, subscribe: Callable[[crateway.Gateway, crateway.Board], None], boards: Iterable[Board]
    ) -> AsyncGenerator[crateway.Interrupt, None]:
        with await _in_thread(self._connection.clone) as connection:
            for board in boards:
                await _in_thread(partial(subscribe, connection, board._board))
            while True:
                try:
                    interrupt = connection.wait_interrupt(0)
                except crateway.DisconnectedError:
                    # The next gateway gets the subscriptions.
                    await asyncio.sleep(_ASK_EVERY / 4)
                    continue
                if interrupt is not None:
                    yield interrupt
                await _news(connection)

    async def reserve(self, boards: Iterable[Board], time: float, why: str) -> None:
        """Keeps other users from writing to these boards for so many seconds."""
        await self._aside(lambda connection, _: connection.reserve([it._board for it in boards], time, why))

    async def release(self, boards: Iterable[Board]) -> None:
        await self._aside(lambda connection, _: connection.release([it._board for it in boards]))

    async def reconnect(self) -> None:
        """Waits for the open jobs to end, and makes the connection anew."""
        while self._collector is not None and not self._collector.done():
            await asyncio.wait([self._collector])
        self._connection.reconnect()

    async def close(self) -> None:
        """Cancels the open jobs, and lets their reports arrive."""
        self._is_closed = True
        if self._collector is not None and not self._collector.done():
            self._connection._cancel_all()
            await asyncio.wait([self._collector])
        self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def _strand_for(self, jobs: list[crateway.Job]) -> int:
        """Jobs share strand 0, and so keep the order in which they came, unless they could hold others up."""
        if not any(job._may_linger for job in jobs):
            return 0
        self._last_strand = self._last_strand % _STRANDS + 1
        return self._last_strand

    async def _await_reports(self, reports: dict[int, asyncio.Future[crateway.Report]]) -> list[crateway.Report]:
        self._open.update(reports)
        if self._collector is None or self._collector.done():
            self._collector = asyncio.create_task(self._collect())
        try:
            return [await report for report in reports.values()]
        except asyncio.CancelledError:
            # A connection that has been closed has no jobs left.
            with contextlib.suppress(crateway.InputError):
                self._connection._withdraw(list(reports))
            raise
        finally:
            for report in reports.values():
                report.cancel()

    async def _collect(self) -> None:
        try:
            await self._hand_out_reports()
        except crateway.Error as error:
            # Something else has closed the connection, and nobody must wait for ever.
            while self._open:
                waiter = self._open.popitem()[1]
                if not waiter.cancelled():
                    waiter.set_exception(job_error("unknown", f"unknown: {error}", cause="gateway_lost"))

    async def _hand_out_reports(self) -> None:
        while self._open:
            await _news(self._connection)
            while (report := self._connection._take()) is not None:
                waiter = self._open.pop(report.ticket)
                if not waiter.cancelled():
                    waiter.set_result(report)


class Board:
    """As crateway.Board. A block is one job, so it holds at most 32 MiB."""

    def __init__(self, gateway: Gateway, board: crateway.Board) -> None:
        self._gateway, self._board = gateway, board
        self.name, self.uri, self.protocol, self.job = board.name, board.uri, board.protocol, board.job
        self.node, self.meaning = board.node, board.meaning

    def subtree(self, path: str) -> Board:
        return Board(self._gateway, self._board.subtree(path))

    def i2c(self, master: _Place, address: int, **settings: Unpack[_ChipSettings]) -> Chip:
        return Chip(self._gateway, self._board.i2c(master, address, **settings))

    def spi(self, master: _Place, select: int, **settings: Unpack[_ChipSettings]) -> Chip:
        return Chip(self._gateway, self._board.spi(master, select, **settings))

    def chip(self, name: str) -> Chip:
        return Chip(self._gateway, self._board.chip(name))

    def _is_on_chip(self, register: _Place) -> bool:
        return isinstance(register, str) and self._board._is_on_chip(register)

    async def _aside(self, call: Callable[[crateway.Board], _T]) -> _T:
        return await self._gateway._aside(lambda connection, _: call(self._board._on(connection)))

    async def _run(self, add: Callable[[crateway.Job], crateway.Step]) -> tuple[crateway.Report, crateway.Step]:
        job = self.job()
        step = add(job)
        return (await self._gateway.run(job)).check(), step

    async def read(self, register: _Place) -> int:
        if self._is_on_chip(register):
            return await self._aside(lambda board: board.read(register))
        report, step = await self._run(lambda job: job.read(register))
        value = report.value(step)
        assert value is not None
        return value

    async def write(self, register: _Place, value: int) -> crateway.Outcome:
        if self._is_on_chip(register):
            return await self._aside(lambda board: board.write(register, value))
        report, _ = await self._run(lambda job: job.write(register, value))
        return report.outcome

    async def modify(self, register: _Place, **change: Unpack[_Change]) -> int | None:
        if self._is_on_chip(register):
            return await self._aside(lambda board: board.modify(register, **change))
        report, step = await self._run(lambda job: job.modify(register, **change))
        return report.value(step)

    async def wait_until(self, register: _Place, *, timeout: float, **condition: Unpack[_Condition]) -> None:
        await self._run(lambda job: job.wait_until(register, timeout=timeout, **condition))

    async def read_block(self, register: _Place, count: int, *, fifo: bool = False) -> memoryview:
        report, step = await self._run(lambda job: job.read_block(register, count, fifo=fifo))
        return report.words(step)

    async def write_block(self, register: _Place, words: _Words, *, fifo: bool = False) -> crateway.Outcome:
        report, _ = await self._run(lambda job: job.write_block(register, words, fifo=fifo))
        return report.outcome


class Chip:
    """As crateway.Chip. Each call runs on a thread and a connection of its own."""

    def __init__(self, gateway: Gateway, chip: crateway.Chip) -> None:
        self._gateway, self._chip = gateway, chip

    async def _aside(self, call: Callable[[crateway.Chip], _T]) -> _T:
        return await self._gateway._aside(lambda connection, _: call(self._chip._on(connection)))

    async def read(self, register: int, count: int = 1) -> bytes:
        return await self._aside(lambda chip: chip.read(register, count))

    async def write(self, register: int, bytes: Sequence[int] = ()) -> None:
        await self._aside(lambda chip: chip.write(register, bytes))

    async def read_value(self, register: int) -> int:
        return await self._aside(lambda chip: chip.read_value(register))

    async def write_value(self, register: int, value: int) -> None:
        await self._aside(lambda chip: chip.write_value(register, value))

    async def modify(self, register: int, **change: Unpack[_Change]) -> int:
        return await self._aside(lambda chip: chip.modify(register, **change))

    async def apply(self, path: _Path, *, verify: bool = False) -> None:
        """Cancelling the task stops it."""
        await self._gateway._aside(
            lambda connection, stop: self._chip._on(connection).apply(path, verify=verify, cancel_when=stop)
        )


async def _news(connection: crateway.Gateway) -> None:
    """Returns when there may be news, and always lets other tasks run first."""
    if not connection.prepare_to_poll():
        return await asyncio.sleep(0)
    loop, descriptor, woken = asyncio.get_running_loop(), connection.fileno(), asyncio.Event()
    loop.add_reader(descriptor, woken.set)
    timer = loop.call_later(_ASK_EVERY, woken.set)
    try:
        await woken.wait()
    finally:
        timer.cancel()
        loop.remove_reader(descriptor)


async def _in_thread(call: Callable[[], _T], stop: Callable[[], None] = lambda: None) -> _T:
    """If the task is cancelled, this calls `stop` and still waits for the thread."""
    result = asyncio.get_running_loop().run_in_executor(None, call)
    try:
        return await asyncio.shield(result)
    except asyncio.CancelledError:
        stop()
        await asyncio.wait([result])
        # That the call was stopped is no news to a task that is cancelled.
        if not result.cancelled():
            result.exception()
        raise
