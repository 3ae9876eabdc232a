"""Uses crateway-epics through caproto (Channel Access) and p4p (pvAccess): SERVER_PID."""

import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import caproto
import p4p.client.thread
from caproto.threading.client import Context
from crate_hands import FATAL_WORD, PATIENCE, ask, eventually

NO_ALARM, MINOR, MAJOR, INVALID = range(4)
ca = Context(timeout=PATIENCE)
pva = p4p.client.thread.Context("pva", nt=False)


def channel(name):
    (pv,) = ca.get_pvs(f"lab:{name}")
    pv.wait_for_connection()
    return pv


def pva_get(name):
    return pva.get(f"lab:{name}", timeout=PATIENCE)


def shown(name):
    value = pva_get(name)
    return value.value, value.alarm.severity


def ca_put(name, value):
    has_succeeded = channel(f"{name}:SP").write([value], wait=True).status.success
    status = shown(f"{name}:STATUS")
    assert has_succeeded == (status[0] == "done"), status
    return status


def pva_put(name, value):
    pva.put(f"lab:{name}:SP", {"value": value}, wait=True, timeout=PATIENCE)
    return shown(f"{name}:STATUS")


def listens_on_loopback_only():
    own = {os.readlink(path) for path in Path(f"/proc/{sys.argv[1]}/fd").iterdir()}
    rows = [row.split() for kind in ("tcp", "tcp6") for row in Path(f"/proc/net/{kind}").read_text().splitlines()[1:]]
    hosts = [row[1].split(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]
    assert len(hosts) >= 2 and set(hosts) == {"0100007F"}, hosts


def reads():
    eventually("it has a value", lambda: shown("b0:sysmon:temp") == (22.5, NO_ALARM))
    temperature = channel("b0:sysmon:temp").read(data_type="control").metadata
    assert temperature.units.decode() == "°C"
    assert (temperature.lower_disp_limit, temperature.upper_disp_limit) == (-40, 471.875)
    assert [round(it, 9) for it in (temperature.upper_warning_limit, temperature.upper_alarm_limit)] == [70, 85]
    assert pva_get("b0:sysmon:temp").display.description == 'Die "$ (HOME)" \\ $ {A=b}'
    assert abs(channel("b0:sysmon:temp").read(data_type="time").metadata.timestamp - time.time()) < 600
    eventually("it is unsigned", lambda: channel("b0:count").read().data[0] == pva_get("b0:count").value == 0xFFFFFFFE)
    eventually("it is named", lambda: channel("b0:link").read(data_type=caproto.ChannelType.STRING).data == [b"ready"])
    ask("set link 9")
    eventually("a value without a name is shown", lambda: shown("b0:link:RAW") == (9, MAJOR))
    eventually("so is its alarm", lambda: shown("b0:link")[1] == MAJOR)
    state, _ = shown("b0:link")
    assert state.choices[state.index] == "(other)"
    assert ask("writes") == []


def subscribes():
    over_ca, over_pva = [], []

    def note(_, response):
        over_ca.append((response.data[0], response.metadata.severity))

    channel("b0:sysmon:temp").subscribe(data_type="time").add_callback(note)
    subscription = pva.monitor("lab:b0:sysmon:temp", lambda it: over_pva.append((it.value, it.alarm.severity)))

    def both_see(*expected):
        eventually(f"both see {expected}", lambda: over_ca[-1:] == over_pva[-1:] == [expected])

    for degrees, severity in (70, NO_ALARM), (70.125, MINOR), (90, MAJOR), (0, NO_ALARM):
        ask(f"set sysmon.temp {round((degrees + 40) * 8)}")
        both_see(degrees, severity)
    ask("silence")
    both_see(0, INVALID)
    eventually("the other board is valid", lambda: shown("b1:count") == (0, NO_ALARM))
    ask("set sysmon.temp 500")
    ask("revive")
    both_see(22.5, NO_ALARM)
    subscription.close()


def writes():
    done = ("done", NO_ALARM)
    assert ca_put("b0:bias", 1.25) == pva_put("b0:word", 0xFFFFFFFF) == ca_put("b0:link", 1) == done
    assert ca_put("b0:start", 1) == pva_put("b0:start", 1) == done
    assert ask("writes") == [[3, 1250], [4, 0xFFFFFFFF], [2, 8], [6, 1], [6, 1]]
    assert pva_put("b0:sfp:offset", -3) == done
    eventually("the chip has it", lambda: shown("b0:sfp:offset") == (-3, NO_ALARM))

    for name, value in ("bias", 4.1), ("word", 2**32), ("word", -1), ("word", 2.5), ("link", 7):
        assert ca_put(f"b0:{name}", value) == ("not_run: does_not_fit", MAJOR), (name, value)
    assert shown("b0:bias:SP")[1] == MAJOR
    for name in "b0:bias", "b0:bias:STATUS", "b0:bias:SP.SCAN", "b0:bias:SP.PROC", "b0:sysmon:temp.HHSV":
        assert channel(name).access_rights == caproto.AccessRights.READ, name
        try:
            pva.put(f"lab:{name}", {"value": 1}, timeout=PATIENCE)
        except p4p.client.thread.RemoteError:
            continue
        raise AssertionError(f"{name} was written")
    assert ask("writes") == []

    ask("die-at-fatal-word")
    status, severity = ca_put("b0:word", FATAL_WORD)
    assert status.startswith("unknown: ") and severity == shown("b0:word:SP")[1] == INVALID, status
    assert pva_put("b1:word", 1) == done
    ask("revive")
    eventually("the board is back", lambda: shown("b0:word") == (FATAL_WORD, NO_ALARM))
    assert ask("writes") == [[4, FATAL_WORD]]


def repeats_nothing():
    """EPICS processes a record after each of these puts, though none gives it a value."""
    kinds = caproto.ChannelType
    assert ca_put("b0:start", 1) == ca_put("b0:link", 1) == ("done", NO_ALARM)
    for name in "b0:start:SP", "b0:link:SP":
        for _ in range(2):
            assert not channel(name).write([b"idel"], data_type=kinds.STRING, wait=True).status.success
            channel(name).write([MAJOR], data_type=kinds.PUT_ACKS, wait=True)
    assert shown("b0:start:SP") == (1, NO_ALARM)
    assert ask("writes") == [[6, 1], [2, 8]]

    assert ca_put("b0:start", -1)[1] == MAJOR
    channel("b0:start:SP").write([MAJOR], data_type=kinds.PUT_ACKS, wait=True)
    assert shown("b0:start:SP") == (-1, MAJOR)

    # A plain put that comes during a write is still a new value.
    ask("silence")
    channel("b0:start:SP").write([2], wait=False, notify=False)
    eventually("it is being written", lambda: shown("b0:start:STATUS")[0] == "writing")
    channel("b0:start:SP").write([-2], wait=False, notify=False)
    eventually("the IOC has the next", lambda: channel("b0:start:SP").read().data[0] == -2)
    ask("revive")
    eventually("it has had its turn", lambda: shown("b0:start:STATUS") == ("not_run: does_not_fit", MAJOR))
    assert ask("writes") in ([], [[6, 2]])


def writes_no_part_of_a_value():
    """The IOC core would take what it can of each, or the value that the record has."""
    kinds = caproto.ChannelType
    for name, text in ("bias", b"1.5"), ("word", b" 0x10 "), ("link", b"ready"), ("link", b"0"):
        assert channel(f"b0:{name}:SP").write([text], data_type=kinds.STRING, wait=True).status.success, text
    assert ask("writes") == [[3, 1500], [4, 0x10], [2, 8], [2, 0]]
    puts = [(name, [text], kinds.STRING) for name in ("bias", "link") for text in (b"", b"1,5", b"1 mV")]
    puts += [("link", [1.7], kinds.DOUBLE), ("link", [0x10001], kinds.LONG)]
    puts += [("word", [], kinds.DOUBLE), ("link", [], kinds.ENUM)]
    for name, data, kind in puts:
        assert ca_put(f"b0:{name}", 1)[0] == "done" and len(ask("writes")) == 1
        put = channel(f"b0:{name}:SP").write(data, data_type=kind, data_count=len(data), wait=True)
        assert (put.status.success, ask("writes")) == (0, []), (name, data)

    # Puts with completion wait for their turn, so the empty one finds another's value in the record.
    word, outcomes = channel("b0:word:SP"), []
    (of_other_client,) = Context(timeout=PATIENCE).get_pvs(word.name)
    of_other_client.wait_for_connection()
    ask("silence")
    word.write([4], wait=False, notify=False)
    eventually("it is being written", lambda: shown("b0:word:STATUS")[0] == "writing")
    for pv, data in (word, [5]), (of_other_client, []):
        pv.write(data, data_count=len(data), wait=False, callback=lambda put: outcomes.append(put.status.success))
        pv.read()
    ask("revive")
    eventually("both have had their turn", lambda: len(outcomes) == 2)
    assert sum(outcomes) <= 1 and ask("writes").count([4, 5]) <= 1, outcomes


def each_put_has_its_own_outcome():
    try:
        pva_put("b0:word", -1)
    except p4p.client.thread.RemoteError:
        pass
    else:
        raise AssertionError("a put that did not run has succeeded")

    def outcomes(value):
        (pv,) = Context(timeout=PATIENCE).get_pvs("lab:b1:word:SP")
        return {bool(pv.write([value], wait=True).status.success) for _ in range(50)}

    with ThreadPoolExecutor() as clients:
        assert list(clients.map(outcomes, [1, -1])) == [{True}, {False}]

    # The last put waits behind a plain one that fails, and must not be given that outcome.
    for _ in range(20):
        channel("b1:word:SP").write([-1], wait=False, notify=False)
        assert channel("b1:word:SP").write([1], wait=True).status.success


def stall():
    """A client that asks and asks, and never reads an answer."""
    rude = socket.create_connection(("127.0.0.1", int(os.environ["EPICS_CA_SERVER_PORT"])))
    rude.sendall(bytes(caproto.VersionRequest(0, 13)) + bytes(caproto.CreateChanRequest("lab:b0:sysmon:temp", 1, 13)))
    circuit = caproto.VirtualCircuit(caproto.CLIENT, rude.getpeername(), 0)
    answers = []
    while not any(isinstance(it, caproto.CreateChanResponse) for it in answers):
        answers += circuit.recv(rude.recv(4096))[0]
    sid = answers[-1].sid
    rude.sendall(bytes(caproto.EventAddRequest(caproto.ChannelType.TIME_DOUBLE, 1, sid, 1, 0, 0, 0, 5)))
    rude.settimeout(0.5)
    try:
        while True:
            rude.sendall(bytes(caproto.ReadNotifyRequest(caproto.ChannelType.CTRL_DOUBLE, 1, sid, 2)) * 1000)
    except socket.timeout:
        return rude


listens_on_loopback_only()
reads()
with stall():
    subscribes()
    writes()
    repeats_nothing()
    writes_no_part_of_a_value()
    each_put_has_its_own_outcome()
os._exit(0)
