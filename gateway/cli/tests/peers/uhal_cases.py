"""Prints what unmodified uHAL makes of one case, for comparing its two ways to a hub: CASE TABLE URI..."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import uhal

RAM, ERROR, COUNTER = 0x10000, 0x400, 0x20


def device(uri):
    return uhal.getDevice("board", uri, f"file://{TABLE}")


def report(name, client, *values):
    try:
        client.dispatch()
        print(name, [value.value() for value in values], flush=True)
    except Exception as error:  # noqa: BLE001 - its type is what is compared.
        # The first line of a hub's or board's error is uHAL's own on either path.
        is_uhals_own = type(error).__name__ != "TcpTimeout" and "onnection" not in str(error)
        text = str(error).splitlines()[0].replace(client.uri(), "URI") if is_uhals_own else ""
        print(name, type(error).__name__, text, [value.valid() for value in values], flush=True)


def errors(uri, dead, forbidden):
    client = device(uri).getClient()
    report("empty", client)
    report("read error", client, client.read(RAM), client.read(ERROR), client.read(RAM))
    client.write(ERROR, 1)
    report("write error", client)
    report("afterwards", client, client.rmw_sum(COUNTER, 1), client.read(COUNTER))
    client = device(uri).getClient()
    report("error in the second packet", client, client.readBlock(RAM, 400), client.read(ERROR))
    for name, other in ("dead", dead), ("forbidden", forbidden), ("too large", uri + "&max_payload_size=4000"):
        client = device(other).getClient()
        report(name, client, client.readBlock(RAM, 900))
    client = device(dead).getClient()
    client.writeBlock(RAM, [1] * 60_000)
    try:
        client.dispatch()
    except uhal.exception as error:
        print("a long write to a dead board", type(error).__name__)


def undispatched(uri):
    client = device(uri).getClient()
    client.writeBlock(RAM, [7] * 800)
    time.sleep(0.1)
    other = device(uri).getClient()
    report("before", other, other.read(RAM))
    report("dispatched", client, client.read(RAM))


def long_undispatched(uri):
    client, other = device(uri).getClient(), device(uri).getClient()
    client.writeBlock(RAM, [7] * 60_000)
    for _ in range(500):
        word = other.read(RAM + 50_000)
        other.dispatch()
        if word.value() == 7:
            print("most are written")
            break
        time.sleep(0.01)
    client.dispatch()


def logged_timeout(uri):
    uhal.setLogLevelTo(uhal.LogLevel.ERROR)
    timeouts(uri)


def read_only(uri):
    client = device(uri).getClient()
    client.write(RAM, 1)
    report("write", client)
    report("read", client, client.read(RAM))


def timeouts(uri):
    client = device(uri).getClient()
    client.setTimeoutPeriod(50)
    report("short", client, client.read(RAM))
    client.setTimeoutPeriod(5000)
    report("long", client, client.read(RAM))


def stopped_gateway(uri, pid):
    client = device(uri).getClient()
    report("running", client, client.read(RAM))
    os.kill(int(pid), signal.SIGSTOP)
    try:
        time.sleep(0.1)
        report("stopped", client, client.read(RAM))
    finally:
        os.kill(int(pid), signal.SIGCONT)
    report("running again", client, client.read(RAM))


def count(uri, times):
    client = device(uri).getClient()
    for _ in range(times):
        client.rmw_sum(COUNTER, 1)
        client.dispatch()


def threads(uri):
    shared = device(uri).getClient()
    words = list(range(5000))
    writer = threading.Thread(target=lambda: shared.writeBlock(RAM, words))
    counters = [threading.Thread(target=count, args=(uri, 200)) for _ in range(8)]
    for thread in writer, *counters:
        thread.start()
    for thread in writer, *counters:
        thread.join()
    report("count", shared, shared.read(COUNTER))
    # More dispatches are open at once than there may be connections.
    many = [device(uri).getClient() for _ in range(100)]
    blocks = [client.readBlock(RAM, len(words)) for client in many]
    for client in many:
        client.dispatch()
    print(all(list(block) == words for block in blocks))


def forks(uri):
    count(uri, 1)
    children = []
    for _ in range(4):
        if (child := os.fork()) == 0:
            count(uri, 100)
            os._exit(0)
        children.append(child)
    count(uri, 100)
    print([os.waitpid(child, 0)[1] for child in children])
    client = device(uri).getClient()
    report("count", client, client.read(COUNTER))


def fork_in_mid_dispatch(uri):
    client = device(uri).getClient()
    counter = client.readBlock(0x1000, 5000, uhal.BlockReadWriteMode.NON_INCREMENTAL)
    if (child := os.fork()) == 0:
        report("child", client)
        os._exit(0)
    os.waitpid(child, 0)
    client.dispatch()
    print("parent", list(counter) == list(range(5000)))


def late_import(uri):
    client = device(uri).getClient()
    client.writeBlock(RAM, list(range(600)))
    import crateway.uhal  # noqa: F401

    words = client.readBlock(RAM, 600)
    client.dispatch()
    print(list(words) == list(range(600)))
    print(
        [line.split()[1] for line in Path("/proc/self/maps").read_text().splitlines() if "/_core" in line].count("rw-p")
    )


def on_request(uri):
    client = device(uri).getClient()
    while True:
        report("ready", client, client.rmw_sum(COUNTER, 1))
        if not sys.stdin.readline():
            return


def until_told(uri):
    """Counts, with many packets in flight, until its input ends. Any exception ends it too."""
    client = device(uri).getClient()
    told = threading.Thread(target=sys.stdin.read, daemon=True)
    told.start()
    count = 0
    while told.is_alive():
        words = list(range(count, count + 3000))
        before = client.rmw_sum(COUNTER, 1)
        client.writeBlock(RAM, words)
        block = client.readBlock(RAM, len(words))
        client.dispatch()
        assert (before.value(), list(block)) == (count, words)
        count += 1
    print(count)


uhal.disableLogging()
signal.alarm(100)
CASE, TABLE, *arguments = sys.argv[1:]
globals()[CASE](*arguments)
