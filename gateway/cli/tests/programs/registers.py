"""Meanings, restores, chips' files and progress, on boards with a register file."""

import asyncio
import time
from pathlib import Path

import crateway
import crateway.aio


async def with_asyncio():
    async with crateway.aio.Gateway(crateway.connect()) as gateway:
        board = gateway.board("b1", connections="connections.xml")
        await board.chip("sfp").apply("chip.csv", verify=True)
        await asyncio.gather(*(board.modify("sfp.limit", add=1) for _ in range(8)))
        assert await board.read("sfp.limit") == 15
        assert await board.i2c("i2c", 0x51, prescale=1).read(20, 2) == b"\x01\x02"

        await asyncio.to_thread(Path("slow.csv").write_text, "Address,Data\n30,1\n# Delay 20000 msec\n30,2\n")
        task = asyncio.create_task(board.chip("sfp").apply("slow.csv"))
        while await board.chip("sfp").read_value(30) != 1:
            pass
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled() and await board.chip("sfp").read_value(30) == 1

        seen = []
        await gateway.run_plan(crateway.Plan("run.toml", stages=["configure"]), progress=seen.append)
        assert seen[-1].boards_ended == 2


with crateway.connect() as gateway:
    boards = gateway.boards("connections.xml")
    board = boards["b0"]
    meaning = board.meaning("sysmon.temp")
    raw = board.read("sysmon.temp")
    assert (meaning.kind, meaning.unit, meaning.warn) == ("status", "C", {"above": 70})
    assert round(meaning.convert(raw), 1) == 73.3 and meaning.severity(raw) == "warning"
    assert board.subtree("sysmon").meaning("temp").unit == "C"
    assert board.meaning("sfp.temperature").show(board.read("sfp.temperature")) == "-10.5 C"

    board.chip("sfp").apply("chip.csv", verify=True)
    assert board.read("sfp.limit") == 7 and board.chip("sfp").modify(20, or_=0x100) == 0x102

    seen = []
    crateway.Plan("run.toml", stages=["configure", "start"], boards=["b0"]).run(gateway, progress=seen.append).check()
    assert [(it.name, it.fraction) for it in seen if it.boards_ended] == [("configure", 1), ("start", 1)]

    crateway.Snapshot.take(gateway, [board]).save("old.csv")
    old = crateway.Snapshot.load("old.csv")
    assert abs(old.taken - time.time()) < 600 and "1 action (ctrl.soft_rst)" in old.left_out[0]
    board.write("ctrl.mode", 7)
    assert old.restore(gateway, [board], dry_run=True).check().boards["b0"].differences[0].found == 7
    assert old.restore(gateway, [board]).check().boards["b0"].written == 1 and board.read("ctrl.mode") == 2
    try:
        old.restore(gateway, boards.values()).check()
        raise AssertionError("b1 has no rows")
    except crateway.NotRunError as error:
        assert "b1" in str(error)

asyncio.run(with_asyncio())
print("passed")
