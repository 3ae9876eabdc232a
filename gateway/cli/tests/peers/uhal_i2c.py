"""An OpenCores I2C driver as uHAL programs have them, which knows nothing of groups: ORDER TABLE URI"""

import sys

import uhal

DATA, COMMAND = 0x13, 0x14
START, STOP, WRITE = 0x80, 0x40, 0x10
NOT_ACKNOWLEDGED, IN_PROGRESS = 0x80, 0x02


def status():
    value = client.read(COMMAND)
    client.dispatch()
    return value.value()


def send(byte, flags=0):
    client.write(DATA, byte)
    client.dispatch()
    client.write(COMMAND, WRITE | flags)
    client.dispatch()
    while status() & IN_PROGRESS:
        pass
    assert not status() & NOT_ACKNOWLEDGED


def write():
    for register in range(100):
        send(0x50 << 1, START)
        send(0)
        send(register)
        send(register, STOP)


def look():
    for _ in range(4):
        client.read(0)
        client.dispatch()


uhal.disableLogging()
order, table, uri = sys.argv[1:]
device = uhal.getDevice("board", uri, f"file://{table}")
client = device.getClient()
globals()[order]()
