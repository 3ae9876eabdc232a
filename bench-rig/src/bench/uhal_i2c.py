"""Loads a clock chip with a dispatch for each access, and one process per core: FOLDER HUB FIRST_IP BOARDS."""

import ipaddress
import multiprocessing
import os
import sys
from pathlib import Path

import uhal

CHIP, PAGE_REGISTER = 0x68, 0x01
START, STOP, WRITE = 0x80, 0x40, 0x10
NOT_ACKNOWLEDGED, IN_PROGRESS = 0x80, 0x02


class Master:
    def __init__(self, uri: str, folder: Path) -> None:
        self.board = uhal.getDevice("board", uri, f"file://{folder}/chips.xml")
        self.nodes = {name: self.board.getNode(f"i2c.{name}") for name in ["low", "high", "control", "data", "command"]}

    def put(self, name: str, value: int) -> None:
        self.nodes[name].write(value)
        self.board.dispatch()

    def send(self, byte: int, flags: int) -> None:
        self.put("data", byte)
        self.put("command", WRITE | flags)
        while True:
            status = self.nodes["command"].read()
            self.board.dispatch()
            if not status.value() & IN_PROGRESS:
                break
        if status.value() & NOT_ACKNOWLEDGED:
            raise RuntimeError("no acknowledge")

    def write(self, register: int, value: int) -> None:
        self.send(CHIP << 1, START)
        self.send(register, 0)
        self.send(value, STOP)


def load(folder: Path, uris: list[str]) -> None:
    uhal.disableLogging()
    rows = [line.split(",") for line in (folder / "clock.txt").read_text().splitlines()[1:]]
    for uri in uris:
        master, page = Master(uri, folder), None
        for name, value in [("control", 0), ("low", 64), ("high", 0), ("control", 0x80)]:
            master.put(name, value)
        for register, data in ((int(register, 16), int(data, 16)) for register, data in rows):
            if register >> 8 != page:
                page = register >> 8
                master.write(PAGE_REGISTER, page)
            master.write(register & 0xFF, data)


def main() -> None:
    folder, hub, first, count = sys.argv[1:]
    uris = [f"chtcp-2.0://{hub}?target={ipaddress.ip_address(first) + index}:50001" for index in range(int(count))]
    processes = int(os.environ.get("PROCESSES") or len(os.sched_getaffinity(0)))
    with multiprocessing.Pool(processes) as pool:
        pool.starmap(load, [(Path(folder), uris[share::processes]) for share in range(processes)])


if __name__ == "__main__":
    main()
