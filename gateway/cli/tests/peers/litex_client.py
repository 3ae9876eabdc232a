"""Drives a board with LiteX's own RemoteClient, from several connections at once: HOST PORT"""

import sys
from concurrent.futures import ThreadPoolExecutor

from litex import RemoteClient


def exercise(number):
    bus = RemoteClient(host=sys.argv[1], port=int(sys.argv[2]))
    bus.open()
    base = 0x4000_0000 + 0x1000 * number
    bus.read(base)
    for round_number in range(5):
        words = [number << 24 | round_number << 16 | index for index in range(255)]
        bus.write(base, words)
        assert bus.read(base, 255) == words
        assert bus.read(base + 8) == words[2]
        assert bus.read(base + 4, 20, burst="fixed") == [words[1]] * 20
    bus.close()


with ThreadPoolExecutor(8) as pool:
    print(len(list(pool.map(exercise, range(8)))), "clients passed")
