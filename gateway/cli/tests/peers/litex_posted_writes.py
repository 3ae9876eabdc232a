"""Posts writes with LiteX's own RemoteClient, reads the last back, and says what came of it: HOST PORT WRITES"""

import sys

from litex import RemoteClient

BASE = 0x4000_0000
writes = int(sys.argv[3])
bus = RemoteClient(host=sys.argv[1], port=int(sys.argv[2]))
bus.open()
try:
    for value in range(1, writes + 1):
        bus.write(BASE, value)
    print("right" if bus.read(BASE) == writes else "wrong")
except ConnectionResetError as error:
    print(type(error).__name__)
