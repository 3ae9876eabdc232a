"""Saves every register by name, with one dispatch for each board: FOLDER HUB FIRST_IP BOARDS."""

import csv
import ipaddress
import sys

import uhal


def main() -> None:
    folder, hub, first, count = sys.argv[1:]
    uhal.disableLogging()
    with open(f"{folder}/uhal-snapshot.csv", "w", newline="") as file:
        writer = csv.writer(file)
        for index in range(int(count)):
            uri = f"chtcp-2.0://{hub}?target={ipaddress.ip_address(first) + index}:50001"
            board = uhal.getDevice(f"b{index}", uri, f"file://{folder}/registers.xml")
            words = [(name, board.getNode(name).read()) for name in board.getNodes()]
            board.dispatch()
            writer.writerows((f"b{index}", name, hex(word.value())) for name, word in words)


if __name__ == "__main__":
    main()
