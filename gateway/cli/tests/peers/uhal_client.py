"""Drives boards with unmodified uHAL, and checks every result: TABLE URI..."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor

import uhal


def exercise(table, uri):
    board = uhal.getDevice("board", uri, f"file://{table}")
    client = board.getClient()
    numbers = random.Random(uri)
    # An IPbus 1.3 board returns the value after a modify.
    after = "-1.3:" in uri

    for round_number in range(20):
        word, mode = numbers.getrandbits(32), numbers.getrandbits(3)
        board.getNode("ctrl").write(word)
        board.getNode("ctrl.mode").write(mode)
        whole, field = board.getNode("ctrl").read(), board.getNode("ctrl.mode").read()
        count = client.rmw_sum(0x20, 3)
        client.write(0x21, word)
        bits = client.rmw_bits(0x21, 0xFFFF0000, 0x1234)
        changed = client.read(0x21)
        board.dispatch()
        assert (whole.value(), field.value()) == (word & ~0x70 | mode << 4, mode)
        assert count.value() == 3 * (round_number + after)
        assert changed.value() == word & 0xFFFF0000 | 0x1234
        assert bits.value() == (changed.value() if after else word)

    for node, length in [("lut", 1), ("lut", 30_000), ("readout.fifo", 1024)]:
        words = [numbers.getrandbits(32) for _ in range(length)]
        board.getNode(node).writeBlock(words)
        read = board.getNode(node).readBlock(length)
        board.dispatch()
        assert list(read) == words

    sequence = client.readBlock(0x1000, 10_000, uhal.BlockReadWriteMode.NON_INCREMENTAL)
    board.dispatch()
    assert list(sequence) == list(range(10_000))

    client.read(0x400)
    try:
        board.dispatch()
    except uhal.exception:
        pass
    else:
        raise AssertionError("a bus error went unnoticed")
    count = client.read(0x20)
    board.dispatch()
    assert count.value() == 60


def main():
    uhal.disableLogging()
    table, *uris = sys.argv[1:]
    with ThreadPoolExecutor(4) as pool:
        passed = len(list(pool.map(lambda uri: exercise(table, uri), uris)))
    print(passed, "boards passed")


if __name__ == "__main__":
    main()
