"""Run jobs on FPGA boards through a Crateway gateway.

with crateway.connect() as gateway:  # or crateway.embed()
    board = gateway.board("ipbusudp-2.0://192.168.200.2:50001", table="top.xml")
    board.write("ctrl.enable", 1)
    words = board.read_block("ram", 1024)
"""

from . import _native
from ._emulator import Emulator
from ._errors import (
    DisconnectedError,
    Error,
    FailedError,
    InputError,
    JobError,
    NoGatewayError,
    NotRunError,
    QueueFullError,
    UnknownError,
)
from ._native import (
    Board,
    Chip,
    Gateway,
    Job,
    Meaning,
    Node,
    Plan,
    Point,
    Register,
    Report,
    Sample,
    Snapshot,
    Step,
    connect,
    embed,
)
from ._poller import Poller, Written
from ._records import Audit, Difference, Interrupt, Outcome, PlanReport, Progress, Restoration, RestoredBoard, Unchecked

__version__: str = _native.VERSION
__all__ = [
    "Audit",
    "Board",
    "Chip",
    "Difference",
    "DisconnectedError",
    "Emulator",
    "Error",
    "FailedError",
    "Gateway",
    "InputError",
    "Interrupt",
    "Job",
    "JobError",
    "Meaning",
    "NoGatewayError",
    "Node",
    "NotRunError",
    "Outcome",
    "Plan",
    "PlanReport",
    "Point",
    "Poller",
    "Progress",
    "QueueFullError",
    "Register",
    "Report",
    "Restoration",
    "RestoredBoard",
    "Sample",
    "Snapshot",
    "Step",
    "Unchecked",
    "UnknownError",
    "Written",
    "connect",
    "embed",
]
