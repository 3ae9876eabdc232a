"""Uses the Python package: CHECK TABLE URI..."""

import array
import asyncio
import gc
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from pathlib import Path

import crateway
import crateway.aio
import numpy

COUNTER, FIFO, RAM, E2BUS_LINES = 0x1000, 0x1001, 0x10000, 0xF0000004
check, table, *uris = sys.argv[1:]


def raised(kind, call, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


def first_value(report):
    return report.value(report.steps[0])


def buffers():
    with crateway.embed() as gateway:
        board = gateway.board(uris[0], table=table)
        words = numpy.arange(60_000, dtype=numpy.uint32) * 77_777
        unaligned = memoryview(b"\0" + words.tobytes())[1:]
        strided = numpy.repeat(words, 2)[::2]
        for given in (
            words,
            words.view("int32"),
            words.tobytes(),
            unaligned,
            strided,
            words.tolist(),
            array.array("I", words),
        ):
            board.write_block(RAM, numpy.zeros_like(words))
            assert board.write_block("lut", given) == "done"
            read = numpy.asarray(board.read_block("lut", len(words)))
            assert read.dtype == numpy.uint32 and not read.flags.owndata and (read == words).all()
        for wrong in (
            numpy.arange(4),
            numpy.zeros(4, "uint8"),
            numpy.zeros(4, ">u4"),
            numpy.zeros(4, "float32"),
            b"12345",
            [-1],
            [1 << 32],
        ):
            raised(crateway.InputError, board.write_block, RAM, wrong)
        assert board.read(RAM + 1) == 77_777 and len(board.read_block(RAM, 0)) == 0
        raised(crateway.InputError, board.read_block, RAM, 1 << 40)

        # Neither a job's buffer nor a report's words may go when their last name does.
        job = board.job()
        job.write_block(RAM, b"\7\0\0\0" * 50_000)
        step = job.read_block(RAM, 50_000)
        gc.collect()
        read = gateway.run(job).words(step)
        litter = [gateway.run(board.job()) and bytearray(200_000) for _ in range(20)]
        assert litter and read.readonly and set(read) == {7}

        job, refilled = board.job(), numpy.empty(100, "uint32")
        for value in range(3):
            refilled.fill(value)
            job.write_block(RAM + 100 * value, refilled)
        gateway.run(job).check()
        assert list(board.read_block(RAM, 300)[::100]) == [0, 1, 2]
        raised(crateway.InputError, board.job, timeout=7200)
    assert "closed" in str(raised(crateway.InputError, board.read, 0))


def failures():
    gateway = crateway.connect()
    board, dead = gateway.board(uris[0], table), gateway.board(uris[-1])
    board.write_block(FIFO, [1, 2, 3], fifo=True)
    error = raised(crateway.FailedError, board.read_block, "readout.fifo", 5)
    assert (error.cause, error.register, error.address, list(error.words)) == (
        "bus_error",
        "readout.fifo",
        FIFO,
        [1, 2, 3],
    )
    assert pickle.loads(pickle.dumps(error)).cause == "bus_error"
    assert raised(crateway.NotRunError, dead.read, 0).cause == "silent"
    assert "ctrl.enable" in str(raised(crateway.InputError, board.read, "ctrl.enabel"))
    raised(crateway.InputError, board.write, 0, -1)
    raised(crateway.InputError, board.modify, 0, add=1, xor=1)
    raised(crateway.NoGatewayError, crateway.connect, "/nonexistent")
    assert [board.modify(5, add=-1), board.modify(5, and_=0xF0, or_=1), board.read(5)] == [0, 0xFFFFFFFF, 0xF1]

    job = board.job()
    job.wait_until("uptime", above=3, timeout=1)
    test, after = job.test("ctrl.mode", equals=2), job.write(1, 1)
    report = gateway.run(job)
    assert (report.outcome, report.value(test), report.outcome_of(after)) == ("failed", 0, "not_run")
    assert raised(crateway.FailedError, report.check).report is report


def batches():
    gateway = crateway.connect()
    boards = [gateway.board(uri) for uri in uris]
    jobs = [board.job() for board in boards]
    for job in jobs:
        job.read(COUNTER)
    other = boards[0].job()
    other.read(0x1003)
    ticket = gateway.submit(other)
    # More than the queue holds.
    reports = gateway.run_all(jobs * 3000)
    for index, board in enumerate(boards[:-1]):
        assert [(report.board, first_value(report)) for report in reports[index :: len(jobs)]] == [
            (board.name, count) for count in range(3000)
        ]
    assert {report.outcome for report in reports[len(jobs) - 1 :: len(jobs)]} == {"not_run"}
    report = gateway.wait()
    assert (report.ticket, first_value(report), gateway.wait()) == (ticket, 0x1BADCAFE, None)


def waiting():
    gateway = crateway.connect()
    board = gateway.board(uris[0])
    job = board.job()
    job.write(1, 1)
    job.delay(600)
    job.write(1, 2)

    # This thread can send the signal only if the GIL is free.
    def press_ctrl_c():
        with gateway_for_thread as own:
            while own.board(uris[0]).read(1) != 1:
                time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    gateway_for_thread = gateway.clone()
    threading.Thread(target=press_ctrl_c).start()
    context = raised(KeyboardInterrupt, gateway.run, job).__context__
    assert isinstance(context, crateway.FailedError) and context.cause == "cancelled" and board.read(1) == 1

    gateway.submit(job)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    raised(KeyboardInterrupt, gateway.wait)
    assert gateway.open_jobs == 1

    with open("slow.toml", "w") as plan:
        plan.write(f"[[stage]]\nboards = '{uris[0]}'\nsteps = [{{ sleep = '600s' }}]")
    plan = crateway.Plan("slow.toml")
    assert "open jobs" in str(raised(crateway.InputError, plan.run, gateway))
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    report = raised(KeyboardInterrupt, plan.run, gateway.clone()).__context__.report
    assert report.boards[uris[0]]["cause"] == "cancelled"


def interrupted_batch():
    gateway = crateway.connect()
    board = gateway.board(uris[0])
    job = board.job()
    job.read(COUNTER)
    job.delay(0.001)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    interrupt = raised(KeyboardInterrupt, gateway.run_all, [job] * 50_000)
    counts = [first_value(report) for report in interrupt.result if first_value(report) is not None]
    assert isinstance(interrupt.__context__, crateway.FailedError) and len(interrupt.result) == 50_000
    assert 0 < len(counts) < 50_000 and counts == list(range(board.read(COUNTER)))


def fork_while_a_thread_waits():
    gateway = crateway.connect()
    job = gateway.board(uris[0]).job()
    job.write(1, 1)
    job.delay(600)
    threading.Thread(target=gateway.run, args=[job], daemon=True).start()
    with crateway.connect() as other:
        while other.board(uris[0]).read(1) != 1:
            time.sleep(0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if child == 0:
        signal.alarm(20)
        raised(crateway.DisconnectedError, gateway.reconnect)
        gateway.close()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
    print("passed", flush=True)
    os._exit(0)


def restart():
    gateway = crateway.connect()
    board = gateway.board(uris[0])
    job = board.job()
    job.delay(600)
    gateway.submit(job)
    while not any(status["open_jobs"] for status in gateway.status()["boards"]):
        time.sleep(0.01)
    print("ready", flush=True)
    assert raised(crateway.UnknownError, gateway.wait().check).cause == "gateway_lost"
    raised(crateway.DisconnectedError, board.read, 0)
    while not gateway.is_connected:
        try:
            gateway.reconnect()
        except crateway.Error:
            time.sleep(0.01)
    assert board.read(0x1003) == 0x1BADCAFE


async def many_tasks():
    async with crateway.aio.Gateway(crateway.connect()) as gateway:
        *boards, dead = [gateway.board(uri) for uri in uris]
        counts = await asyncio.gather(*(board.read(COUNTER) for _ in range(2000) for board in boards))
        assert counts == [count for count in range(2000) for _ in boards]
        await boards[0].write_block(RAM, range(1000))
        assert list(await boards[0].read_block(RAM, 1000)) == list(range(1000))
        errors = await asyncio.gather(*(dead.write(0, 1) for _ in range(5000)), return_exceptions=True)
        assert all(isinstance(error, crateway.NotRunError) for error in errors)

        slow = boards[0].job()
        slow.delay(600)
        pending = asyncio.ensure_future(gateway.run(slow))
        assert await boards[1].read(0x1003) == 0x1BADCAFE and not pending.done()
        Path("plan.toml").write_text(f"[[stage]]\nboards = '{uris[1]}'\nsteps = [{{ read = 0x1003 }}]")
        report = await gateway.run_plan(crateway.Plan("plan.toml"))
        assert list(report.check().boards[uris[1]]["values"].values()) == [0x1BADCAFE]

        async def poll():
            job = boards[1].job()
            job.read(0)
            while True:
                await gateway.run(job)

        poller = asyncio.ensure_future(poll())
        await asyncio.sleep(0.01)
    assert (await pending).cause == "cancelled"
    assert "closed" in str(*await asyncio.gather(poller, return_exceptions=True))


async def interrupts():
    connection = crateway.connect()
    board = connection.board(uris[0])
    connection.subscribe(board)
    assert connection.wait_interrupt(0.01) is None
    board.write(E2BUS_LINES, 0x21)
    assert connection.wait_interrupt() == crateway.Interrupt(uris[0], 0x21, None, 0)
    async with crateway.aio.Gateway(crateway.connect()) as gateway:
        async for interrupt in gateway.interrupts(gateway.board(uris[0])):
            assert interrupt.value == 0x21
            break


async def dead_boards():
    """Counts the work done, since a freeze is work that grows with the square of the tasks."""
    calls = 0

    def count(*_):
        nonlocal calls
        calls += 1

    async with crateway.aio.Gateway(crateway.connect()) as gateway:
        address = uris[-1].rsplit(":", 1)[0]
        boards = [gateway.board(f"{address}:{port}") for port in range(2000, 2100)]
        sys.setprofile(count)
        errors = await asyncio.gather(*(board.read(0) for _ in range(100) for board in boards), return_exceptions=True)
        sys.setprofile(None)
    assert all(isinstance(error, crateway.NotRunError) for error in errors)
    assert calls < 300 * len(errors), calls


signal.alarm(100)
signal.signal(signal.SIGINT, signal.default_int_handler)
result = globals()[check]()
if result is not None:
    asyncio.run(result)
print("passed")
