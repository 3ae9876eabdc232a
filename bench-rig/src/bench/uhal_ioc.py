"""An IOC as a site would write it, with one dispatch for each board: FOLDER HUB FIRST_IP BOARDS.

It sets only the records whose values have changed, as crateway-epics does.
"""

import ctypes
import ipaddress
import sys
import time

import epicscorelibs.path
import uhal
from softioc import asyncio_dispatcher, builder, softioc


def main() -> None:
    folder, hub, first, count = sys.argv[1:]
    uhal.disableLogging()
    boards = []
    for index in range(int(count)):
        uri = f"chtcp-2.0://{hub}?target={ipaddress.ip_address(first) + index}:50001"
        board = uhal.getDevice(f"b{index}", uri, f"file://{folder}/served.xml")
        names = board.getNodes()
        records = [builder.int64In(f"b{index}:{name}") for name in names]
        boards.append((board, [board.getNode(name) for name in names], records, [0] * len(names)))
    builder.LoadDatabase()
    # By default the queue holds 2,000 updates, and drops the rest.
    ctypes.CDLL(epicscorelibs.path.get_lib("dbCore")).callbackSetQueueSize(200_000)
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher())
    print("ready", flush=True)
    while True:
        began = time.monotonic()
        for board, nodes, records, known in boards:
            words = [node.read() for node in nodes]
            board.dispatch()
            for place, word in enumerate(words):
                if (value := word.value()) != known[place]:
                    known[place] = value
                    records[place].set(value)
        time.sleep(max(0.0, began + 1 - time.monotonic()))


if __name__ == "__main__":
    main()
