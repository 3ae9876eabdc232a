"""The command line of `crateway-epics`."""

from __future__ import annotations

import argparse
import os
import signal
import sys
from collections.abc import Sequence

from .._errors import Error, InputError
from .._native import VERSION, _Poller, connect
from .._poller import Poller
from ._names import names_of, suffixes_of
from ._network import check_can_listen, default_to_loopback


def _rename(text: str) -> tuple[str, str]:
    old, equals, new = text.rpartition("=")
    if not (old and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not OLD=NEW")
    return old, new


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="crateway-epics",
        description="Serve the registers of a crate over Channel Access and pvAccess.",
        epilog="It serves loopback, unless EPICS_CAS_INTF_ADDR_LIST or EPICS_PVAS_INTF_ADDR_LIST says otherwise.",
    )
    add = parser.add_argument
    add("boards", metavar="BOARDS", help="an id, a pattern or a URI")
    add("register", metavar="REGISTER", nargs="+", help="names, groups, patterns or addresses")
    add(
        "--connections",
        metavar="FILE",
        default=os.environ.get("CRATEWAY_CONNECTIONS") or None,
        help="a uHAL connection file, for boards named by id [default: $CRATEWAY_CONNECTIONS]",
    )
    add("--table", metavar="FILE", help="a uHAL address table, or LiteX's csr.csv or csr.json")
    add("--registers", metavar="FILE", help="a register file [default: NAME.registers.toml beside NAME.xml]")
    add("--socket", metavar="PATH", help="the gateway's job socket [default: $CRATEWAY_SOCKET, or the usual path]")
    add("--every", metavar="TIME", default="1s", help="the period, where the register file gives none [default: 1s]")
    add("--prefix", metavar="TEXT", default="", help="put this before every name")
    add(
        "--rename",
        metavar="OLD=NEW",
        type=_rename,
        action="append",
        default=[],
        help="replace text in BOARD.REGISTER before it becomes a name",
    )
    add(
        "--writable",
        metavar="PATTERN",
        action="append",
        default=[],
        help="let clients write these settings; an action needs its own name",
    )
    add("--list", action="store_true", help="print the names, and serve nothing")
    add("--version", action="version", version=f"crateway-epics {VERSION}")
    return parser


def _serve(poller: Poller, names: Sequence[str], socket: str | None) -> None:
    default_to_loopback()
    check_can_listen()
    # As root, the IOC would lock its memory and take real-time priorities, and so come before the gateway's workers.
    os.environ.setdefault("EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING", "NO")
    try:
        # EPICS reads its variables as it is loaded, and --list does without it.
        from ._ioc import Ioc
    except ModuleNotFoundError as error:
        raise InputError(f"{error.name} is missing; install the wheel with its extra, as crateway[epics]") from None
    signals: list[int] = []
    with connect(socket) as gateway:
        poller.start(gateway, changes_only=True)
    with poller:
        ioc = Ioc(poller, names)
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda number, _: signals.append(number))
        print(f"ready values={len(names)}", flush=True)
        ioc.serve(lambda: bool(signals))
    print(f"stopped missed_periods={poller.missed_periods}", flush=True)


def main() -> int:
    arguments = _parser().parse_intermixed_args()
    try:
        boards = (arguments.boards, arguments.connections, arguments.table, arguments.registers)
        every = _Poller.parse_period(arguments.every)
        poller = Poller._around(_Poller(boards, arguments.register, every, arguments.writable))
        names = names_of(poller.points, arguments.prefix, arguments.rename)
        if arguments.list:
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            for point, name in zip(poller.points, names):
                for suffix in suffixes_of(point):
                    print(name + suffix)
        else:
            _serve(poller, names, arguments.socket)
    except Error as error:
        print(f"crateway-epics: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 0
