import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, SupportsIndex, TypedDict, final

from typing_extensions import Buffer, Self, TypeAlias, Unpack

from ._records import Interrupt, Outcome, PlanReport

__all__ = ["VERSION", "Board", "Gateway", "Job", "Plan", "Register", "Report", "connect", "embed"]

_Path: TypeAlias = str | os.PathLike[str]
_Place: TypeAlias = SupportsIndex | str | Register
_Words: TypeAlias = Buffer | Iterable[SupportsIndex]

class _Change(TypedDict, total=False):
    add: int
    xor: int
    and_: int
    or_: int

class _Condition(TypedDict, total=False):
    equals: int
    mask: int
    below: int
    above: int
    less: int
    greater: int

VERSION: str

def connect(socket: _Path | None = None) -> Gateway:
    """Connects to the daemon at `socket`, at $CRATEWAY_SOCKET, or at the default path."""

def embed(
    config: _Path | None = None,
    *,
    interfaces: Sequence[str] = ...,
    workers: int | None = None,
    cpus: Sequence[int] | None = None,
) -> Gateway:
    """Starts a gateway inside this process: by default one unpinned worker on kernel sockets."""

@final
class Register:
    """An address or name, with a way to move through it. `bytes` enables bytes on EtherBone and LiteX."""

    def __new__(
        cls,
        place: SupportsIndex | str,
        *,
        fifo: bool = False,
        falling: bool = False,
        configuration: bool = False,
        bytes: int | None = None,
    ) -> Self: ...

@final
class Gateway:
    """One client's connection. Threads take turns on it; to work at once, each needs a clone."""

    def board(self, board: str, table: _Path | None = None, *, connections: _Path | None = None) -> Board:
        """By URI, or by its id in a connection file. Nothing is sent."""

    def boards(self, connections: _Path) -> dict[str, Board]:
        """Every board of a connection file, by id. One that cannot be served raises InputError when it is used."""

    def run(self, job: Job) -> Report:
        """A job that fails still gives a report: see Report.check."""

    def run_all(self, jobs: Iterable[Job]) -> list[Report]:
        """Runs any number of jobs, on all their boards at once. The reports are in the same order."""

    def submit(self, job: Job) -> int:
        """Queues a job, and returns the ticket that its report will have."""

    def wait(self, timeout: float | None = None) -> Report | None:
        """The next report of a submitted job. None if the timeout passes first, or if no job is open."""

    @property
    def open_jobs(self) -> int: ...
    def cancel(self) -> None:
        """Stops every open job. Collect their reports before submitting more."""

    def set_spin(self, spin: float) -> None:
        """How long to spin for a report before sleeping. The default is 250 µs."""

    def subscribe(self, board: Board) -> None:
        """Asks for a board's interrupts. If the board does not answer, the subscription still stands."""

    def unsubscribe(self, board: Board) -> None: ...
    def wait_interrupt(self, timeout: float | None = None) -> Interrupt | None:
        """None if the timeout passes first, or if there is no subscription."""

    def fileno(self) -> int: ...
    def prepare_to_poll(self) -> bool:
        """After True, fileno() becomes readable when there is news. After False, collect it, or reconnect."""

    @property
    def is_connected(self) -> bool: ...
    def reconnect(self) -> None:
        """Boards and subscriptions stay valid. Open jobs end as unknown, and fileno() changes."""

    def clone(self) -> Gateway:
        """A further, independent connection to the same gateway."""

    def status(self) -> dict[str, Any]:
        """As `crateway status --json` prints it."""

    def close(self) -> None:
        """Cancels the open jobs. An embedded gateway stops with its last connection."""

    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None: ...

@final
class Board:
    """Its methods wait, and raise a JobError unless the operation is done or unconfirmed."""

    @property
    def name(self) -> str: ...
    @property
    def uri(self) -> str: ...
    @property
    def protocol(self) -> str: ...
    def read(self, register: _Place) -> int: ...
    def write(self, register: _Place, value: SupportsIndex) -> Outcome: ...
    def modify(self, register: _Place, **change: Unpack[_Change]) -> int | None:
        """Changes a register atomically, and returns its old value if the protocol tells it."""

    def read_block(self, register: _Place, count: SupportsIndex, *, fifo: bool = False) -> memoryview:
        """32-bit words. numpy.asarray takes them without a copy."""

    def write_block(self, register: _Place, words: _Words, *, fifo: bool = False) -> Outcome:
        """Takes a buffer of 32-bit integers, little-endian bytes, or any integers one by one."""

    def job(
        self,
        *,
        timeout: float | None = None,
        pipelined: bool = False,
        emulate_modify: bool = False,
        repeatable: bool = False,
        unchecked_writes: bool = False,
    ) -> Job: ...

@final
class Job:
    """Operations for one board, run in order up to the first that fails. Each returns its step's number.

    Words are copied when they are added. Only a read-only buffer is lent instead, and must not change.
    """

    @property
    def board(self) -> str: ...
    def __len__(self) -> int: ...
    def read(self, register: _Place) -> int: ...
    def read_block(self, register: _Place, count: SupportsIndex, *, fifo: bool = False) -> int: ...
    def write(self, register: _Place, value: SupportsIndex) -> int: ...
    def write_block(self, register: _Place, words: _Words, *, fifo: bool = False) -> int: ...
    def verify(self, register: _Place, words: _Words) -> int: ...
    def modify(self, register: _Place, **change: Unpack[_Change]) -> int: ...
    def test(self, register: _Place, **condition: Unpack[_Condition]) -> int: ...
    def wait_until(self, register: _Place, *, timeout: float, **condition: Unpack[_Condition]) -> int: ...
    def delay(self, duration: float) -> int: ...
    def fence(self) -> int: ...

@final
class Report:
    @property
    def ticket(self) -> int: ...
    @property
    def board(self) -> str: ...
    @property
    def outcome(self) -> Outcome: ...
    @property
    def cause(self) -> str | None: ...
    @property
    def failure(self) -> str | None:
        """Board, outcome, place and cause in words. None if the job succeeded."""

    @property
    def _leaves_gap(self) -> bool: ...
    def outcome_of(self, step: int) -> Outcome: ...
    def value(self, step: int) -> int | None:
        """The value read, the old value of a modify, or what a failed test or wait last saw."""

    def words(self, step: int) -> memoryview:
        """The words of a read, up to the first that failed."""

    def check(self) -> Self:
        """Raises a JobError unless the job is done or unconfirmed."""

@final
class Plan:
    """A plan whose every name, value and file has been checked. Loading it sends nothing."""

    def __new__(cls, path: _Path, connections: _Path | None = None) -> Self: ...
    def boards(self, gateway: Gateway) -> list[Board]: ...
    def run(self, gateway: Gateway, *, cancel_when: Callable[[], bool] | None = None) -> PlanReport:
        """The connection must have no job open. `cancel_when` is asked every 20 ms."""
