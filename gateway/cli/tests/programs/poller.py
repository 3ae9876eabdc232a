"""The poller, on the crate of control_systems.rs."""

import time

import crateway

with crateway.connect() as gateway:
    boards = gateway.boards("connections.xml").values()
    poller = crateway.Poller(boards, ["sysmon.temp", "count", "bias"], every=0.2, writable=["bias"]).start(gateway)

temperature, count, bias = poller.points[:3]
assert (temperature.board, temperature.register, temperature.meaning.unit) == ("b0", "sysmon.temp", "°C")
assert (bias.range, bias.period, bias.is_writable, count.is_writable) == ((0, 4.095), 0.2, True, False)


def until(point, value):
    began = time.monotonic()
    while time.monotonic() < began + 20:
        for sample in poller.wait(1):
            if sample.point is point and sample.value == value:
                return sample
    raise AssertionError(f"{point} never was {value}")


with poller:
    sample = until(temperature, 22.5)
    assert (sample.raw, sample.severity, sample.cause) == (500, "ok", None) and abs(sample.time - time.time()) < 60
    until(count, 0xFFFFFFFE)
    for point, value in (bias, 4.1), (bias, 10**40), (count, 1):
        try:
            poller.write(point, value)
        except crateway.InputError as error:
            assert point.register in str(error)
        else:
            raise AssertionError(f"{value} was taken for {point}")
    assert poller.write(bias, 1.25).result() == crateway.Written("done", None)
    until(bias, 1.25)

assert poller.wait() == []
assert poller.write(bias, 2).result() == ("not_run", "cancelled")
