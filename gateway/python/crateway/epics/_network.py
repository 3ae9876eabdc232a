"""Keeping the IOC on loopback, unless EPICS's own variables say otherwise. By itself it would serve every interface."""

from __future__ import annotations

import os

_LOOPBACK = "127.0.0.1"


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
