"""Subscribes to every value, and counts the updates that never came: ca|opcua BOARDS REGISTERS SECONDS.

Every tenth register shows the monotonic clock in milliseconds, so it should step by one period each time.
"""

from __future__ import annotations

import asyncio
import ctypes
import importlib
import os
import sys
import time
from typing import Any

PERIOD = 1000
CLOCK_WRAPS = 2**31
PROTOCOL, BOARDS, REGISTERS, SECONDS = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
PLACES = [(board, register) for board in range(BOARDS) for register in range(REGISTERS)]
CHANGING = [index for index, (_, register) in enumerate(PLACES) if register % 10 == 0]
latest: dict[int, int] = {}
missed = 0


def note(index: int, value: int) -> None:
    global missed
    if latest.get(index):
        missed += max(0, round((value - latest[index]) % CLOCK_WRAPS / PERIOD) - 1)
    latest[index] = value


def periods_behind() -> list[int]:
    """A value is up to one period old when the next is read, and that needs some time to arrive."""
    now = int(time.monotonic() * 1000)
    return [max(0, (now - latest[index]) % CLOCK_WRAPS // PERIOD - 1) for index in CHANGING]


async def count() -> None:
    global missed
    while len(latest) < len(PLACES) or not all(latest[index] for index in CHANGING):
        await asyncio.sleep(0.1)
    # What piled up while it subscribed is no fault of the server's. One that never catches up is measured anyway.
    for _ in range(50):
        if not any(periods_behind()):
            break
        await asyncio.sleep(0.1)
    missed = 0
    print("ready", flush=True)
    await asyncio.sleep(SECONDS)
    print("missed", missed + sum(periods_behind()), flush=True)
    os._exit(0)


class CaEvent(ctypes.Structure):
    _fields_ = [
        ("user", ctypes.c_size_t),
        ("channel", ctypes.c_void_p),
        ("type", ctypes.c_long),
        ("count", ctypes.c_long),
        ("value", ctypes.POINTER(ctypes.c_double)),
        ("status", ctypes.c_int),
    ]


async def over_channel_access() -> None:
    """With EPICS's own C library, since one in Python would take more of the machine than the server."""
    import epicscorelibs.path

    with_threads, as_double, value_and_alarm = 1, 6, 5
    ca = ctypes.CDLL(epicscorelibs.path.get_lib("ca"))
    ca.ca_context_create(with_threads)

    def take(event: CaEvent) -> None:
        if event.value:
            note(event.user, int(event.value[0]))

    callback = ctypes.CFUNCTYPE(None, CaEvent)(take)
    for index, (board, register) in enumerate(PLACES):
        channel = ctypes.c_void_p()
        ca.ca_create_channel(f"b{board}:r{register}".encode(), None, None, 0, ctypes.byref(channel))
        wishes = ctypes.c_long(as_double), ctypes.c_ulong(1), channel, ctypes.c_long(value_and_alarm)
        ca.ca_create_subscription(*wishes, callback, ctypes.c_size_t(index), None)
    ca.ca_flush_io()
    await count()


async def over_opcua() -> None:
    # By name, since its own examples do not satisfy its type hints.
    asyncua = importlib.import_module("asyncua")
    ua = asyncua.ua
    client = asyncua.Client("opc.tcp://127.0.0.1:4840/", timeout=120, watchdog_intervall=1000)
    await client.connect()
    namespace = await client.get_namespace_index("urn:crateway")

    def take(result: Any) -> None:
        for notification in result.NotificationMessage.NotificationData or []:
            for item in getattr(notification, "MonitoredItems", []):
                if item.Value.Value.Value is not None:
                    note(item.ClientHandle, item.Value.Value.Value)

    wishes = ua.CreateSubscriptionParameters(100, 10_000, 100, PublishingEnabled=True)
    subscription = await client.uaclient.create_subscription(wishes, take)
    items = [
        ua.MonitoredItemCreateRequest(
            ua.ReadValueId(ua.NodeId(f"b{board}/r{register}", namespace), ua.AttributeIds.Value),
            ua.MonitoringMode.Reporting,
            ua.MonitoringParameters(index, SamplingInterval=0, QueueSize=1, DiscardOldest=True),
        )
        for index, (board, register) in enumerate(PLACES)
    ]
    for first in range(0, len(items), 5000):
        some = items[first : first + 5000]
        request = ua.CreateMonitoredItemsParameters(subscription.SubscriptionId, ua.TimestampsToReturn.Source, some)
        for result in await client.uaclient.create_monitored_items(request):
            result.StatusCode.check()
    await count()


asyncio.run(over_opcua() if PROTOCOL == "opcua" else over_channel_access())
