from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any, Literal

from ._errors import job_error

Outcome = Literal["done", "unconfirmed", "not_run", "failed", "unknown"]


@dataclass(frozen=True)
class Interrupt:
    """Something that a board sent unasked."""

    board: str
    value: int
    """On E2Bus the eight lines; on EtherBone the word that the board wrote."""
    address: int | None
    """Where an EtherBone board wrote it."""
    lost: int
    """Interrupts dropped just before this one, because too many were waiting."""
    is_reset: bool = False
    """It is for Gateway.subscribe_to_resets, and has no value."""


@dataclass(frozen=True)
class Difference:
    """A register that is not as it was or should be, or that could not be read to tell."""

    board: str
    register: str
    expected: int | None
    """What the older snapshot has, or what the plan leaves there."""
    found: int | None
    cause: str | None
    """Why one of the two is None, such as "bus_error" or "absent"."""
    more_words: int
    """In an audit: so many later words of the same block differ too."""


@dataclass(frozen=True)
class Unchecked:
    """Something that a plan writes, and an audit cannot check."""

    board: str
    register: str
    line: int
    reason: str


@dataclass(frozen=True)
class Audit:
    """How a crate differs from its plan."""

    differences: list[Difference]
    unchecked: list[Unchecked]
    agreeing: int
    """Registers, fields and blocks that are as the plan would leave them."""


@dataclass(frozen=True)
class RestoredBoard:
    """What a restore did on one board."""

    outcome: Outcome
    """It is "done" only if every setting of the snapshot has been seen to be there. A dry run gives "not_run"."""
    differences: list[Difference]
    """What differed before. `expected` is the snapshot's value."""
    written: int
    """Words of the bus, and registers of chips."""
    unrestored: list[Difference]
    """What still differed afterwards, or could not be read."""
    failure: str | None


@dataclass(frozen=True)
class Restoration:
    """What a restore did."""

    outcome: Outcome
    boards: dict[str, RestoredBoard]
    left_out: list[str]
    """For people: what is beyond the snapshot, and which of its rows are not written back."""
    failure: str | None
    """One line on the board that fared worst."""

    def check(self) -> Restoration:
        """Raises a JobError if any board has a failure."""
        if self.failure is not None:
            raise job_error(self.outcome, self.failure)
        return self


@dataclass(frozen=True)
class Progress:
    """How far the current stage of a plan has come."""

    stage: int
    """Counted from 0, among those that run."""
    name: str
    boards: int
    boards_ended: int
    boards_failed: int
    fraction: float
    """From 0 to 1, by the data to be moved."""


class PlanReport:
    """What a run of a plan did."""

    def __init__(self, text: str, failure: str | None) -> None:
        document = json.loads(text)
        self._text = text
        self.outcome: Outcome = document["outcome"]
        """The worst of the boards' outcomes."""
        self.boards: dict[str, dict[str, Any]] = document["boards"]
        """Each board's outcome, values and failure, as in the JSON report."""
        self.failure = failure
        """One line on the board that fared worst."""

    def __repr__(self) -> str:
        return f"<PlanReport of {len(self.boards)} boards: {self.failure or self.outcome}>"

    def to_json(self) -> str:
        """As `crateway configure --json` prints it."""
        return self._text

    def check(self) -> PlanReport:
        """Raises a JobError unless every board is done or unconfirmed."""
        if self.failure is not None:
            raise job_error(self.outcome, self.failure, report=self)
        return self
