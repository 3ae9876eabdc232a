"""Snapshots and audits, on the example's crate."""

from pathlib import Path

import crateway

Path("delay.toml").write_text(
    "variables = { delay = 1 }\n[[stage]]\nboards = '*'\nsteps = [{ write = 'trigger_delay', value = 'delay' }]"
)

with crateway.connect() as gateway:
    boards = gateway.boards("connections.xml")
    plan = crateway.Plan("delay.toml", set={"delay": 7}, except_=["*01"], connections="connections.xml")
    plan.run(gateway).check()
    assert plan.audit(gateway).differences == []
    crateway.Snapshot.take(gateway, boards.values(), except_=["io"]).save("old.csv")
    old = crateway.Snapshot.load("old.csv")
    assert old.values()["crate01.slot02"]["trigger_delay"] == 7

    boards["crate01.slot02"].write("trigger_delay", 8)
    expected = [crateway.Difference("crate01.slot02", "trigger_delay", 7, 8, None, 0)]
    assert old.diff(old.retake(gateway, boards.values())) == plan.audit(gateway).differences == expected
    unchecked = crateway.Plan("bring-up.toml").audit(gateway).unchecked
    assert (unchecked[0].register, unchecked[0].reason) == ("clock[0xb24]", "it depends on a value that is read")
print("passed")
