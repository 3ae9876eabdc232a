"""Runs a command in a terminal until it has drawn a table, and takes the terminal away: PROGRAM ARGUMENT..."""

import fcntl
import os
import pty
import signal
import struct
import sys
import termios
import time

child, terminal = pty.fork()
if child == 0:
    fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
    os.execv(sys.argv[1], sys.argv[1:])
shown = b""
while b"BOARD" not in shown:
    shown += os.read(terminal, 4096)
os.close(terminal)
for _ in range(400):
    if os.waitpid(child, os.WNOHANG)[0]:
        print("passed")
        break
    time.sleep(0.05)
else:
    os.kill(child, signal.SIGKILL)
