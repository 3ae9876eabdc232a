"""The benchmark's plan as a uHAL script, with one process per core: FOLDER HUB FIRST_IP BOARDS."""

import ipaddress
import multiprocessing
import os
import sys
from array import array
from pathlib import Path

import uhal

ROUNDS = 10
WRITES_PER_ROUND = 100


def configure(folder: Path, uris: list[str]) -> None:
    uhal.disableLogging()
    lut = array("I", (folder / "lut.bin").read_bytes()).tolist()
    for uri in uris:
        board = uhal.getDevice("board", uri, f"file://{folder}/table.xml")
        for round_number in range(ROUNDS):
            for index in range(round_number * WRITES_PER_ROUND, (round_number + 1) * WRITES_PER_ROUND):
                board.getNode(f"r{index // 4}.f{index % 4}").write(index % 256)
            while True:
                count = board.getNode("counter").read()
                board.dispatch()
                if count.value() > 0:
                    break
        board.getNode("lut").writeBlock(lut)
        loaded = board.getNode("lut").readBlock(len(lut))
        board.dispatch()
        if loaded.value() != lut:
            raise RuntimeError(f"{uri} holds wrong data")


def main() -> None:
    folder, hub, first, count = sys.argv[1:]
    uris = [f"chtcp-2.0://{hub}?target={ipaddress.ip_address(first) + index}:50001" for index in range(int(count))]
    cores = len(os.sched_getaffinity(0))
    with multiprocessing.Pool(cores) as pool:
        pool.starmap(configure, [(Path(folder), uris[core::cores]) for core in range(cores)])


if __name__ == "__main__":
    main()
