"""Crateway for asyncio. Reports arrive through the event loop, with no thread between.

async with crateway.aio.Gateway(crateway.connect()) as gateway:
    boards = [gateway.board(uri) for uri in uris]
    values = await asyncio.gather(*(board.read(0x1000) for board in boards))

Cancelling a task does not stop a job that has been submitted; it only drops the report.
"""

from __future__ import annotations

import asyncio
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import crateway

from ._errors import job_error

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

    from ._native import _Change, _Condition, _Path, _Place, _Words

__all__ = ["Board", "Gateway"]

_T = TypeVar("_T")
# A gateway that hangs is noticed only by asking.
_ASK_EVERY = 1.0


class Gateway:
    """Takes over a connection, which nothing else may use meanwhile."""

    def __init__(self, connection: crateway.Gateway) -> None:
        self._connection = connection
        self._open: dict[int, asyncio.Future[crateway.Report]] = {}
        self._backlog: deque[tuple[crateway.Job, asyncio.Future[crateway.Report]]] = deque()
        # The same entries by board, so that one board's failure need not look at the others'.
        self._backlog_of: dict[str, deque[tuple[crateway.Job, asyncio.Future[crateway.Report]]]] = {}
        self._collector: asyncio.Task[None] | None = None
        self._is_closed = False

    def board(self, board: str, table: _Path | None = None, *, connections: _Path | None = None) -> Board:
        return Board(self, self._connection.board(board, table, connections=connections))

    def boards(self, connections: _Path) -> dict[str, Board]:
        return {name: Board(self, board) for name, board in self._connection.boards(connections).items()}

    async def run(self, job: crateway.Job) -> crateway.Report:
        """Waits for room if the queue is full. A job that fails still gives a report."""
        if self._is_closed:
            raise crateway.InputError("the connection has been closed")
        if not isinstance(job, crateway.Job):
            raise TypeError(f"a Job is needed, not {type(job).__name__}")
        report: asyncio.Future[crateway.Report] = asyncio.get_running_loop().create_future()
        self._backlog_of.setdefault(job.board, deque()).append((job, report))
        self._backlog.append((job, report))
        self._submit()
        if self._collector is None or self._collector.done():
            self._collector = asyncio.create_task(self._collect())
        return await report

    async def run_all(self, jobs: Iterable[crateway.Job]) -> list[crateway.Report]:
        """Runs any number of jobs, on all their boards at once. The reports are in the same order.

        If a job cannot be submitted, its exception is raised once all the others have ended.
        """
        running = [asyncio.ensure_future(self.run(job)) for job in jobs]
        await asyncio.gather(*running, return_exceptions=True)
        return [task.result() for task in running]

    async def status(self) -> dict[str, Any]:
        """As `crateway status --json` prints it."""
        with await _in_thread(self._connection.clone) as connection:
            return await _in_thread(connection.status)

    async def run_plan(self, plan: crateway.Plan) -> crateway.PlanReport:
        """Runs it on a thread and a connection of its own. Cancelling the task stops the plan."""
        is_cancelled = threading.Event()

        def run() -> crateway.PlanReport:
            with self._connection.clone() as connection:
                return plan.run(connection, cancel_when=is_cancelled.is_set)

        return await _in_thread(run, is_cancelled.set)

    async def interrupts(self, *boards: Board) -> AsyncIterator[crateway.Interrupt]:
        """Subscribes for as long as the iteration lasts."""
        with await _in_thread(self._connection.clone) as connection:
            for board in boards:
                await _in_thread(partial(connection.subscribe, board._board))
            while True:
                interrupt = connection.wait_interrupt(0)
                if interrupt is not None:
                    yield interrupt
                await _news(connection)

    async def reconnect(self) -> None:
        """Waits for the open jobs to end, and makes the connection anew."""
        while self._collector is not None and not self._collector.done():
            await asyncio.wait([self._collector])
        self._connection.reconnect()

    async def close(self) -> None:
        """Cancels the open jobs, and lets their reports arrive."""
        self._is_closed = True
        self._refuse_backlog(None, "cancelled")
        if self._collector is not None and not self._collector.done():
            self._connection.cancel()
            await asyncio.wait([self._collector])
        self._connection.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def _submit(self) -> None:
        while self._backlog:
            job, report = self._backlog[0]
            try:
                if not report.done():
                    self._open[self._connection.submit(job)] = report
            except crateway.QueueFullError:
                return
            except (crateway.Error, TypeError) as error:
                report.set_exception(error)
            self._backlog.popleft()
            of_board = self._backlog_of.get(job.board)
            if of_board and of_board[0][1] is report:
                of_board.popleft()

    def _refuse_backlog(self, board: str | None, cause: str) -> None:
        """The refused entries stay in the backlog until their turn comes, and are then passed over."""
        for name in list(self._backlog_of) if board is None else [board]:
            for _, report in self._backlog_of.pop(name, ()):
                if not report.done():
                    report.set_exception(job_error("not_run", f"{name}: not run: {cause}", board=name, cause=cause))

    async def _collect(self) -> None:
        try:
            await self._hand_out_reports()
        except crateway.Error as error:
            # Something else has closed the connection, and nobody must wait for ever.
            self._refuse_backlog(None, "gateway_lost")
            while self._open:
                waiter = self._open.popitem()[1]
                if not waiter.cancelled():
                    waiter.set_exception(job_error("unknown", f"unknown: {error}", cause="gateway_lost"))

    async def _hand_out_reports(self) -> None:
        while self._open:
            await _news(self._connection)
            while (report := self._connection.wait(0)) is not None:
                if report._leaves_gap:
                    self._refuse_backlog(report.board, "earlier_failure")
                waiter = self._open.pop(report.ticket)
                if not waiter.cancelled():
                    waiter.set_result(report)
            self._submit()


class Board:
    """As crateway.Board. A block is one job, so it holds at most 32 MiB."""

    def __init__(self, gateway: Gateway, board: crateway.Board) -> None:
        self._gateway, self._board = gateway, board
        self.name, self.uri, self.protocol, self.job = board.name, board.uri, board.protocol, board.job
        self.node = board.node

    def subtree(self, path: str) -> Board:
        return Board(self._gateway, self._board.subtree(path))

    async def _run(self, add: Callable[[crateway.Job], int]) -> crateway.Report:
        job = self.job()
        add(job)
        return (await self._gateway.run(job)).check()

    async def read(self, register: _Place) -> int:
        value = (await self._run(lambda job: job.read(register))).value(0)
        assert value is not None
        return value

    async def write(self, register: _Place, value: int) -> crateway.Outcome:
        return (await self._run(lambda job: job.write(register, value))).outcome

    async def modify(self, register: _Place, **change: Unpack[_Change]) -> int | None:
        return (await self._run(lambda job: job.modify(register, **change))).value(0)

    async def wait_until(self, register: _Place, *, timeout: float, **condition: Unpack[_Condition]) -> None:
        await self._run(lambda job: job.wait_until(register, timeout=timeout, **condition))

    async def read_block(self, register: _Place, count: int, *, fifo: bool = False) -> memoryview:
        return (await self._run(lambda job: job.read_block(register, count, fifo=fifo))).words(0)

    async def write_block(self, register: _Place, words: _Words, *, fifo: bool = False) -> crateway.Outcome:
        return (await self._run(lambda job: job.write_block(register, words, fifo=fifo))).outcome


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
        raise
