"""Reads or writes one register with LiteX's own RemoteClient: HOST PORT CSR_CSV NAME [VALUE]"""

import sys

from litex import RemoteClient

host, port, table, name, *value = sys.argv[1:]
bus = RemoteClient(host=host, port=int(port), csr_csv=table)
bus.open()
register = getattr(bus.regs, name)
if value:
    register.write(int(value[0], 0))
print(f"{register.read():#010x}")
bus.close()
