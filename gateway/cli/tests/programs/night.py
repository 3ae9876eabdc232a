"""Reservations and resets: URI of a board that has had no packet yet"""

import sys

import crateway

with crateway.connect() as gateway:
    board = gateway.board(sys.argv[1])
    gateway.subscribe_to_resets(board)
    assert gateway.wait_interrupt(20).is_reset
    gateway.reserve([board], 300, "from Python")
    board.write(1, 1)
    gateway.release([board])
print("passed")
