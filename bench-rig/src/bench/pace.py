"""Prints the median time of one word through uHAL, in µs, at each pace: URI WORD SECONDS work:SECONDS sleep:SECONDS..."""

import statistics
import sys
import time
from pathlib import Path

import uhal

RAM = 0x10000
LEAST_REQUESTS = 25

uri, expected, seconds, *paces = sys.argv[1:]
uhal.disableLogging()
Path("empty.xml").write_text("<node/>")
device = uhal.getDevice("board", uri, "file://empty.xml")
client = device.getClient()


def work(duration: float) -> None:
    end = time.perf_counter() + duration
    while time.perf_counter() < end:
        pass


for pace in paces:
    manner, pause = pace.split(":")
    times: list[float] = []
    end = time.perf_counter() + float(seconds)
    while time.perf_counter() < end or len(times) < LEAST_REQUESTS:
        (work if manner == "work" else time.sleep)(float(pause))
        began = time.perf_counter()
        word = client.read(RAM)
        client.dispatch()
        value = word.value()
        times.append(time.perf_counter() - began)
        if value != int(expected):
            raise RuntimeError("wrong data")
    print(1e6 * statistics.median(times))
