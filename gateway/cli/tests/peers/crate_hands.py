"""Lets a client script act on the emulated crate. `obey` in control_systems.rs is the other end."""

import faulthandler
import json
import time

FATAL_WORD = 0xC0FFEE
PATIENCE = 20

# A client that hangs must fail its test.
faulthandler.dump_traceback_later(200, exit=True)


def ask(order):
    print(order, flush=True)
    return json.loads(input())


def eventually(what, condition):
    began = time.monotonic()
    while not condition():
        assert time.monotonic() < began + PATIENCE, f"waited in vain until {what}"
        time.sleep(0.02)
