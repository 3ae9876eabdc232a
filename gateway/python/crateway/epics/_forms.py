"""Which kind of record shows a register without changing its value."""

from __future__ import annotations

from enum import Enum, auto

from .._native import Point

MAX_STATES = 16
MAX_STATE_BYTES = 25
# The state of a value that has no name.
OTHER_STATE = "(other)"
# Channel Access has no unsigned or 64-bit integer, and carries those as doubles.
EXACT_BITS = 53


class Form(Enum):
    REAL = auto()
    INT32 = auto()
    INT64 = auto()
    STATES = auto()
    # In decimal digits.
    TEXT = auto()


def states_of(point: Point) -> list[str]:
    """The names in the order of their values, and one more if some value has none."""
    names = list(point.meaning.names.values())
    return names if len(names) == 2**point.bits else [*names, OTHER_STATE]


def number_form(point: Point) -> Form:
    if point.meaning.formula is not None and point.bits <= 64:
        return Form.REAL
    if point.range is None or point.bits > EXACT_BITS:
        return Form.TEXT
    return Form.INT32 if point.range[1] < 2**31 and point.range[0] >= -(2**31) else Form.INT64


def form_of(point: Point) -> Form:
    meaning = point.meaning
    # With a formula or a unit, the names are for the odd value, such as that of a missing sensor.
    if meaning.names and meaning.formula is None and meaning.unit is None:
        states = states_of(point)
        are_distinct = len(set(states)) == len(states)
        if are_distinct and len(states) <= MAX_STATES and all(_is_state(state) for state in states):
            return Form.STATES
    return number_form(point)


def _is_state(text: str) -> bool:
    is_macro = "$(" in text or "${" in text
    return text.isprintable() and not is_macro and 0 < len(text.encode()) <= MAX_STATE_BYTES
