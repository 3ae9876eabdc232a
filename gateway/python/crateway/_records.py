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
