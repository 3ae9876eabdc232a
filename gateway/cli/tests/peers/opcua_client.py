"""Uses crateway-opcua through asyncua, and then stops it: ADDRESS:PORT SERVER_PID."""

import datetime
import os
import signal
import socket
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

from asyncua import ua
from asyncua.sync import Client
from crate_hands import FATAL_WORD, PATIENCE, ask, eventually

Codes = ua.StatusCodes


def node(name):
    return client.get_node(ua.NodeId(name, namespace))


def shown(name):
    value = node(name).read_data_value(raise_on_bad_status=False)
    return value.Value.Value, value.StatusCode.value


def write(name, value, kind=ua.VariantType.Double):
    wanted = ua.WriteValue(node(name).nodeid, ua.AttributeIds.Value, Value=ua.DataValue(ua.Variant(value, kind)))
    (status,) = client.tloop.post(client.aio_obj.uaclient.write(ua.WriteParameters([wanted])))
    return status.value


def reads():
    temperature = client.nodes.objects.get_child([f"{namespace}:{name}" for name in ("b0", "sysmon", "temp")])
    assert temperature.nodeid == node("b0/sysmon.temp").nodeid
    assert {"b0", "b1"} < {child.read_browse_name().Name for child in client.nodes.objects.get_children()}
    assert {child.read_browse_name().Name for child in node("b0/ctrl").get_children()} == {"enable"}
    eventually("it has a value", lambda: shown("b0/sysmon.temp") == (22.5, Codes.Good))
    assert temperature.read_description().Text.startswith('Die "$(HOME)"')
    assert temperature.get_child("0:EngineeringUnits").read_value().DisplayName.Text == "°C"
    assert temperature.get_child("0:EURange").read_value() == ua.Range(-40, 471.875)
    age = datetime.datetime.now(datetime.timezone.utc) - temperature.read_data_value(False).SourceTimestamp
    assert abs(age.total_seconds()) < 600
    eventually("it is unsigned", lambda: shown("b0/count") == (0xFFFFFFFE, Codes.Good))
    states = node("b0/link").get_child("0:EnumValues").read_value()
    assert [(state.Value, state.DisplayName.Text) for state in states] == [(0, "idle"), (8, "ready")]
    eventually("it is named", lambda: getattr(shown("b0/link#ValueAsText")[0], "Text", None) == "ready")
    assert ask("writes") == []


class Subscriber:
    latest = None

    def datachange_notification(self, node, value, data):
        # The low bits only say that a value has overtaken another in the queue.
        self.latest = value, data.monitored_item.Value.StatusCode.value & 0xFFFF0000


def subscribes():
    subscriber = Subscriber()
    client.create_subscription(100, subscriber).subscribe_data_change(node("b0/sysmon.temp"))
    # Its values come faster than it samples, and it must still get the last one.
    slow = Subscriber()
    client.create_subscription(100, slow).subscribe_data_change(node("b0/sysmon.temp"), sampling_interval=4000)
    for degrees, severity in (70, 0), (70.125, 1), (90, 2):
        ask(f"set sysmon.temp {round((degrees + 40) * 8)}")
        eventually(f"it is {degrees}", lambda it=degrees: subscriber.latest == (it, Codes.Good))
        eventually("so is its severity", lambda it=severity: shown("b0/sysmon.temp#Severity") == (it, Codes.Good))
    eventually("the slow one has it too", lambda: slow.latest == (90, Codes.Good))
    ask("silence")
    eventually("it is bad", lambda: subscriber.latest == (None, Codes.BadNoCommunication))
    eventually("the other board is good", lambda: shown("b1/count") == (0, Codes.Good))
    ask("revive")
    eventually("it is back", lambda: subscriber.latest == (90, Codes.Good))


def writes():
    assert write("b0/bias", 1.25) == write("b0/word", 0xFFFFFFFF, ua.VariantType.UInt32) == Codes.Good
    assert write("b0/start", 1) == write("b0/start", 1) == Codes.Good
    assert ask("writes") == [[3, 1250], [4, 0xFFFFFFFF], [6, 1], [6, 1]]
    assert write("b0/sfp.offset", -3, ua.VariantType.Int32) == Codes.Good
    eventually("the chip has it", lambda: shown("b0/sfp.offset") == (-3, Codes.Good))

    assert write("b0/bias", 4.1) == write("b0/word", -1, ua.VariantType.Int32) == Codes.BadOutOfRange
    assert write("b0/word", "1", ua.VariantType.String) == Codes.BadTypeMismatch
    # The word has an action among its bits, so a pattern does not make it writable.
    assert write("b0/count", 1) == write("b0/ctrl", 1) == write("b0/bias#EURange", 1) == Codes.BadNotWritable
    assert ask("writes") == []

    ask("die-at-fatal-word")
    assert write("b0/word", FATAL_WORD) == Codes.Uncertain
    assert write("b1/word", 1) == Codes.Good
    ask("revive")
    eventually("the board is back", lambda: shown("b0/word") == (FATAL_WORD, Codes.Good))
    assert ask("writes") == [[4, FATAL_WORD]]


def stops_during_a_write():
    ask("die-at-fatal-word")
    with ThreadPoolExecutor() as threads:
        status = threads.submit(write, "b0/word", FATAL_WORD)
        eventually("it has run", lambda: ask("writes") == [[4, FATAL_WORD]])
        os.kill(int(sys.argv[2]), signal.SIGTERM)
        assert status.result() == Codes.Uncertain


def stall():
    """A client that subscribes, asks for far more than its socket holds, and never reads an answer."""
    rude = Client(url, timeout=1, watchdog_intervall=1000)
    rude.connect()
    rude.create_subscription(100, Subscriber()).subscribe_data_change(rude.get_node(node("b0/sysmon.temp").nodeid))
    connection = rude.aio_obj.uaclient.protocol
    request = ua.ReadRequest()
    request.Parameters.NodesToRead = [ua.ReadValueId(ua.NodeId(2256), ua.AttributeIds.Value)] * 1000

    async def flood():
        connection.transport.pause_reading()
        for _ in range(100):
            connection._send_request(request)

    rude.tloop.post(flood())
    return rude


host, port = sys.argv[1].split(":")
url = f"opc.tcp://{host}:{port}/"
try:
    client = Client(url, timeout=PATIENCE)
    client.connect()
    namespace = client.get_namespace_index("urn:crateway")
    reads()
    silent, rude = socket.create_connection((host, int(port))), stall()
    subscribes()
    writes()
    stops_during_a_write()
except Exception:  # noqa: BLE001
    traceback.print_exc()
    os._exit(1)
# The library's threads would keep the process alive.
os._exit(0)
