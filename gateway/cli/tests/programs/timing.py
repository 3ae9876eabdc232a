"""Timing messages and groups: URI"""

import sys

import crateway

with crateway.connect() as gateway:
    board = gateway.board(sys.argv[1])
    now, minute = board.timing_now(), 60 * 10**9
    assert board.timing_send([(1, 0, now + 2 * minute), (2, 0, now), (3, 0, now + minute)]) == [
        "done",
        "not_run",
        "done",
    ]

    job = board.job()
    job.begin_group()
    for word in [0, 7, 0, 0, 0, 0, 0, 0]:
        job.write(0x7FFFFFF0, word)
    job.end_group()
    gateway.run(job).check()

    board.timing_arm()
    board.write("sdb:651:10051981+8", 1)
    assert board.timing_latch() > now and board.timing_latch() is None
print("passed")
