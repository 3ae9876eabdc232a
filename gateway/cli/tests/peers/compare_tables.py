"""Gives odd and faulty address tables to uHAL and to Crateway, which must agree: CRATEWAY COUNT"""

import json
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

import uhal

# For each attribute: the chance that it is there, usual values, and values that may be refused.
ATTRIBUTES = {
    "address": (
        0.8,
        ["0", "010", "0x1F", "X20", "x3", "0xfffffff0"],
        ["", " 1", "-1", "0x", "4294967296", "0x00000000001", "1f"],
    ),
    "permission": (0.3, ["r", "w", "rw", "wr", "read", "write", "readwrite", "writeread"], ["R", ""]),
    "description": (0.3, ["a < b && c > d", "&amp; &nbsp; &#65;", "two\n lines", "it's"], []),
    "tags": (0.1, ["x,y"], []),
    "parameters": (0.1, ["w=1.5;v=3", "a=1&b"], []),
    "fwinfo": (0.2, ["endpoint;width=2", "endpoint", "endpoint; width = 0;"], ["endpoint;width"]),
}
SHAPES = ["", "", "", 'mode="single" size="junk"', 'size="4"', 'class="Unknown"', 'mode="inc" size="0x8"']
LEAF_SHAPES = [
    'mask="0xf0"',
    'mask="0"',
    'mask="0xffffffff"',
    'mode="port"',
    'mode="non-inc" size="9"',
    'mode="block" size="16"',
]
BAD_SHAPES = [
    'mode="block"',
    'mode="Block" size="1"',
    'mask="1" size="1"',
    'xmlns="x"',
    'mode="block" size="0"',
    "size=1",
    'tags="a"class="b"',
    'mask="1"',
]
IDS = ["a", "b", "reg 1", "µ", "x&amp;y", "a&b", "A[0]", "&#x41;b"]
NOISE = ["<!-- a -- b -->", "text & more", "<other><node id='hidden'/></other>", "<?pi x?>", "<![CDATA[<node>]]>"]
BAD_NOISE = ["</node>", "<open>", "<a></b>", "< node/>"]
PROLOGUES = [
    "",
    '<?xml version="1.0"?>',
    "<!-- c -->\n<?xml version='1.0'?>",
    "<!DOCTYPE node [<!ENTITY e 'v'>]>",
    "stray <first/>",
]


def pick(numbers, usual, faulty):
    return numbers.choice(faulty if faulty and numbers.random() < 0.012 else usual)


def node(numbers, depth, modules, number):
    is_module = modules and numbers.random() < 0.2
    parts = [f'id = "{pick(numbers, [name + str(number) for name in IDS], ["", "a.b", " a"])}"']
    for name, (chance, usual, faulty) in ATTRIBUTES.items():
        if numbers.random() < (0.01 if is_module and name == "permission" else chance):
            parts.append(f'{name}="{pick(numbers, usual, faulty)}"')
    is_leaf = is_module or depth == 0 or numbers.random() < 0.4
    if is_module:
        parts.append(f'module="file://{numbers.choice(modules)}"')
    else:
        parts.append(pick(numbers, SHAPES + LEAF_SHAPES * is_leaf, BAD_SHAPES))
    if numbers.random() < 0.05:
        parts.append("address='7'")
    children = [] if is_leaf else [node(numbers, depth - 1, modules, index) for index in range(numbers.randint(1, 4))]
    noise = pick(numbers, NOISE + [""] * 10, BAD_NOISE)
    return f"<node {' '.join(parts)}>{noise}{''.join(children)}</node>\n"


def read_with_uhal(path):
    try:
        device = uhal.getDevice("table", "ipbusudp-2.0://127.0.0.1:9", f"file://{path}")
    except (uhal.exception, RuntimeError):
        return None
    rows = []
    for name in device.getNodes():
        found = device.getNode(name)
        mode, permission = (str(value).split(".")[-1] for value in (found.getMode(), found.getPermission()))
        rows.append(
            {
                "path": name,
                "address": found.getAddress(),
                "mask": found.getMask(),
                "mode": mode,
                "size": found.getSize(),
                "permission": permission,
                "tags": found.getTags(),
                "description": found.getDescription(),
                "parameters": dict(found.getParameters()),
                "firmware_info": dict(found.getFirmwareInfo()),
            }
        )
    return by_path(rows)


def by_path(rows):
    return sorted(rows, key=lambda row: row["path"])


def compare(crateway, folder, seed):
    numbers = random.Random(seed)
    module, top = folder / f"module{seed}.xml", folder / f"top{seed}.xml"
    module.write_text(node(numbers, 1, [], 0), encoding="utf-8")
    top.write_text(
        numbers.choice(PROLOGUES) + node(numbers, 2, [module.name], 0) + numbers.choice(["", "<node/>", "end"]),
        encoding="utf-8",
    )
    expected = read_with_uhal(top)
    ours = subprocess.run(
        [crateway, "table", "dump", "--json", top], capture_output=True, encoding="utf-8", check=False
    )
    rows = by_path(json.loads(ours.stdout)) if ours.returncode == 0 else None
    if rows and expected:
        # The other keys are the register file's, which uHAL does not know.
        rows = [{key: row[key] for key in expected[0]} for row in rows]
    assert ours.returncode in (0, 2) and rows == expected, (seed, top.read_text(), module.read_text(), expected, ours)
    return expected is not None


def main():
    uhal.disableLogging()
    crateway, count = sys.argv[1], int(sys.argv[2])
    with tempfile.TemporaryDirectory() as folder:
        # uHAL writes its reports of overlaps there.
        os.environ["TMPDIR"] = folder
        loaded = sum(compare(crateway, Path(folder), seed) for seed in range(count))
    assert count / 4 < loaded < count
    print(f"{count} tables agree, and {loaded} of them load")


if __name__ == "__main__":
    main()
