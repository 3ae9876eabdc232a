"""A user's test of a script, with nothing but the package: no daemon and no board."""

import asyncio
import itertools
from pathlib import Path

import crateway
import crateway.aio


def raised(kind, call):
    try:
        call()
    except kind as error:
        return error
    raise AssertionError(f"no {kind}")


def refuse(_value):
    raise crateway.Emulator.BusError


async def with_asyncio(connection, uri):
    async with crateway.aio.Gateway(connection) as gateway:
        board = gateway.board(uri, "board.xml")
        jobs = [board.job(), board.job()]
        jobs[0].write("trigger_delay", 3)
        step = jobs[1].read("trigger_delay")
        assert (await gateway.run_all(jobs))[1].value(step) == 3
        await board.subtree("io").wait_until("stat.locked", equals=1, timeout=10)
        assert (await gateway.status())["boards"]


chips = {"i2c": ["io.uid_i2c@0x50", "io.pll_i2c@0x68,page=1"], "spi": ["io.spi@2"]}
with crateway.Emulator("board.xml", **chips) as emulator, crateway.embed() as gateway:
    board = gateway.board(emulator.uri, "board.xml")
    assert [node.id for node in board.node("ctrl").children()] == ["reset", "enable", "mode"]
    assert [node.path for node in board.node("channels").find(r"ch[12]\.threshold")][1] == "channels.ch2.threshold"
    assert board.node("channels").firmware_info == {"type": "endpoint", "width": "3"}
    assert (board.node("lut").mode, board.node("lut").size) == ("INCREMENTAL", 0x10000)
    assert "channels" in str(raised(crateway.InputError, lambda: board.node("chanels")))
    board.subtree("channels.ch1").write("setup.gain", 9)
    assert emulator.get("channels.ch1.setup") == 0x90

    # The PLL locks at the second reset.
    resets = itertools.count()
    emulator.on_write(
        "io.ctrl.mmcm_reset", lambda value: value and emulator.set("io.stat.locked", min(next(resets), 1))
    )
    emulator.set("io.uid_i2c@0x50[0xff]", 33)
    Path("one.xml").write_text(
        f"<connections><connection id='a.slot1' uri='{emulator.uri}' address_table='file://board.xml'/></connections>"
    )
    crateway.Plan("bring-up.toml", "one.xml", boards=["a.*"]).run(gateway).check()
    assert (emulator.get("io.serial"), emulator.get("io.pll_i2c@0x68[0x235]"), next(resets)) == (33, 0x32, 2)
    assert board.i2c("io.pll_i2c", 0x68, page_register=1).read(0x235, 2) == b"\x32\x10"
    board.spi("io.spi", 2, prescale=4).write(0x10, [1, 2, 3, 4, 5])
    assert board.spi("io.spi", 2).read(0x91, 4) == bytes([2, 3, 4, 5])

    emulator.on_read("readout.fifo", itertools.count(5).__next__)
    assert list(board.read_block("readout.fifo", 3)) == [5, 6, 7]
    emulator.on_read("uptime", itertools.count().__next__)
    board.wait_until("uptime", above=9, timeout=10)
    assert raised(crateway.FailedError, lambda: board.wait_until("id", equals=1, timeout=0.01)).register == "id"
    emulator.on_write("ctrl", refuse)
    assert raised(crateway.FailedError, lambda: board.write("ctrl", 1)).cause == "bus_error"
    assert raised(crateway.FailedError, lambda: board.read(0x7777)).cause == "bus_error"
    asyncio.run(with_asyncio(gateway.clone(), emulator.uri))

    emulator.on_read("id", lambda: 1 // 0)
    raised(crateway.FailedError, lambda: board.read("id"))
    raised(ZeroDivisionError, emulator.close)

assert "32-bit words" in crateway.Board.read_block.__doc__
left_open = crateway.Emulator("board.xml")
print("passed")
