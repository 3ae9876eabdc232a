"""Keeping the IOC on loopback, unless EPICS's own variables say otherwise. By itself it would serve every interface."""

from __future__ import annotations

import os
import socket

from .._errors import Error

_LOOPBACK = "127.0.0.1"
_CHANNEL_ACCESS_PORT = "5064"


def default_to_loopback() -> None:
    """Channel Access and pvAccess are opened each by its own variable."""
    for server, client in ("CAS", "CA"), ("PVAS", "PVA"):
        if not os.environ.get(f"EPICS_{server}_INTF_ADDR_LIST", "").strip():
            os.environ[f"EPICS_{server}_INTF_ADDR_LIST"] = _LOOPBACK
            os.environ.setdefault(f"EPICS_{server}_BEACON_ADDR_LIST", _LOOPBACK)
            os.environ.setdefault(f"EPICS_{server}_AUTO_BEACON_ADDR_LIST", "NO")
            # The IOC is a client too, though it has nothing to look for.
            os.environ[f"EPICS_{client}_ADDR_LIST"] = _LOOPBACK
            os.environ[f"EPICS_{client}_AUTO_ADDR_LIST"] = "NO"


def check_can_listen() -> None:
    """An IOC that has no address for Channel Access does not end, but waits for ever."""
    port = os.environ.get("EPICS_CAS_SERVER_PORT") or os.environ.get("EPICS_CA_SERVER_PORT") or _CHANNEL_ACCESS_PORT
    for address in os.environ["EPICS_CAS_INTF_ADDR_LIST"].split():
        host = address.partition(":")[0]
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            # IOCs share this port with each other.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((host, int(port)))
            except (OSError, OverflowError, ValueError) as error:
                advice = "see EPICS_CAS_INTF_ADDR_LIST and EPICS_CA_SERVER_PORT"
                raise Error(f"Channel Access cannot listen on {host}:{port}: {error}; {advice}") from None
