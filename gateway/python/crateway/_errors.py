from __future__ import annotations

from typing import Any


class Error(Exception):
    """Unless it is a JobError, nothing was sent."""


class InputError(Error, ValueError):
    """A URI, name, value, size or file is wrong."""


class NoGatewayError(Error, ConnectionError):
    """No gateway listens there."""


class DisconnectedError(Error, ConnectionError):
    """The gateway has gone, and the next call tries again. Or this is a forked child, which must reconnect."""


class QueueFullError(Error):
    """Collect some reports, and submit again."""


class JobError(Error):
    """A job or plan did not succeed. The subclass says what is known."""

    board: str | None = None
    cause: str | None = None
    """As JSON names it, such as "bus_error"."""
    step: int | None = None
    register: str | None = None
    address: int | None = None
    """Of the first word that is not known to have been transferred."""
    words_done: int = 0
    words_after: int = 0
    """Words transferred beyond that one, by packets that were already on their way."""
    words: memoryview | None = None
    """What a block read had transferred. Words taken from a FIFO exist nowhere else."""
    report: Any = None
    """The Report or PlanReport that it is about, if there is one."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A process pool pickles exceptions, and neither a view nor a report can be pickled.
        details = {name: value for name, value in vars(self).items() if name not in ("words", "report")}
        return type(self), self.args, details


class NotRunError(JobError):
    """None of it ran, and none of it will. It is safe to try again."""


class FailedError(JobError):
    """It did not succeed, and what ran of it is known."""


class UnknownError(JobError):
    """It may have run, or may yet run."""


def job_error(outcome: str, message: str, **details: object) -> JobError:
    error = {"not_run": NotRunError, "failed": FailedError}.get(outcome, UnknownError)(message)
    vars(error).update(details)
    return error
