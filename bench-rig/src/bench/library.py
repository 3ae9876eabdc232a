"""Prints one read's median time in µs, and the block rates in MB/s: URI SECONDS, in the plan's folder."""

import statistics
import sys
import time
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any

RAM = 0x10000
uri, seconds = sys.argv[1], float(sys.argv[2])
expected = Path("expected.bin").read_bytes()
words = array("I", expected)


def times_of(call: Callable[[], Any], is_right: Callable[[Any], bool]) -> list[float]:
    """Each result is checked outside the time, since uHAL gives its words up only as a list."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while (began := time.perf_counter()) < end or not times:
        result = call()
        times.append(time.perf_counter() - began)
        if not is_right(result):
            raise RuntimeError("wrong data")
    return times


def report(word: list[float], block_read: list[float], block_write: list[float]) -> None:
    print(1e6 * statistics.median(word))
    for times in (block_read, block_write):
        print(len(expected) / statistics.mean(times) / 1e6)


def through_uhal() -> None:
    import uhal

    uhal.disableLogging()
    Path("empty.xml").write_text("<node/>")
    device = uhal.getDevice("board", uri, "file://empty.xml")
    client = device.getClient()
    listed = words.tolist()

    def dispatched(result: object) -> Any:
        client.dispatch()
        return result

    def read() -> object:
        word = client.read(RAM)
        client.dispatch()
        return word.value()

    report(
        times_of(read, lambda word: word == words[0]),
        times_of(lambda: dispatched(client.readBlock(RAM, len(words))), lambda block: block.value() == listed),
        times_of(lambda: dispatched(client.writeBlock(RAM, listed)), lambda header: header.valid()),
    )


def through_crateway() -> None:
    import crateway

    board = crateway.connect().board(uri)
    report(
        times_of(lambda: board.read(RAM), lambda word: word == words[0]),
        times_of(lambda: board.read_block(RAM, len(words)), lambda block: block.obj == expected),
        times_of(lambda: board.write_block(RAM, words), lambda outcome: outcome == "done"),
    )


if uri.startswith("chtcp"):
    through_uhal()
else:
    through_crateway()
