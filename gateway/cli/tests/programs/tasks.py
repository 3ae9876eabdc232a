"""Tasks and processes that share a connection, and are cut short: CHECK URI HUB"""

import asyncio
import os
import signal
import sys

import crateway
import crateway.aio

check, uri, hub = sys.argv[1:]


def fork_and_wait():
    gateway = crateway.connect()
    if os.fork() == 0:
        sys.stdin.read()
        os._exit(0)
    job = gateway.board(uri).job()
    job.write(1, 1)
    job.delay(2)
    job.write(1, 2)
    gateway.run(job)


async def waiter_and_writer():
    async with crateway.aio.Gateway(crateway.connect()) as gateway:
        board = gateway.board(uri)
        waiter = asyncio.create_task(board.wait_until(1, equals=7, timeout=5))
        await asyncio.sleep(0.01)
        await board.write(1, 7)
        await waiter


async def cancelled():
    async with crateway.aio.Gateway(crateway.connect()) as gateway:
        board = gateway.board(uri)
        tasks = []
        for address in 1, 2:
            job = board.job()
            job.delay(0.5)
            job.write(address, 9)
            tasks.append(asyncio.create_task(gateway.run(job)))
        await asyncio.sleep(0)
        tasks[0].cancel()
        (await tasks[1]).check()
        await asyncio.sleep(0.1)
        assert [await board.read(1), await board.read(2)] == [0, 9]


async def two_names():
    """The first job leaves a gap. More follow than the queue holds, under the name that leads through our own port."""
    async with crateway.aio.Gateway(crateway.connect()) as gateway:
        board = gateway.board(uri)
        alias = gateway.board(f"chtcp-2.0://{hub}?target={uri.split('//')[1]}")
        gap = board.job(timeout=0.3)
        gap.delay(10)
        write = alias.job()
        write.write(1, 1)
        reports = await gateway.run_all([gap] + [write] * 6000)
        assert {report.outcome for report in reports[1:]} == {"not_run"}
        assert await board.read(1) == 0


def steps():
    gateway = crateway.connect()
    board = gateway.board(uri)
    job, other = board.job(), board.job()
    step, foreign = job.read(1), other.read(2)
    report = gateway.run(job)
    for misuse in (
        lambda: job.write(1, step | 0x100),
        lambda: job.write(1, step),
        lambda: bool(step),
        lambda: step == 0,
        lambda: report.value(0),
        lambda: report.value(foreign),
    ):
        try:
            misuse()
        except (TypeError, crateway.InputError):
            continue
        raise AssertionError(f"line {misuse.__code__.co_firstlineno} is no error")
    assert report.value(step) == 0 and len(job) == 1


signal.alarm(100)
result = globals()[check]()
if result is not None:
    asyncio.run(result)
print("passed")
