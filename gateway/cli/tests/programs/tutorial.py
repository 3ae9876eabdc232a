"""Follows docs/tutorial.md in one shell, in the current folder, and compares what it prints with the page.

Usage: tutorial.py PAGE CRATEWAY, as the first process of new network and PID namespaces. So the page's ports are free,
and nothing outlives this script.

A block after "Save this as `NAME`" is a file. A `console` block has commands and their output, where a line `...`
stands for any lines. A command must succeed, unless `echo $?` follows. The one `sh` block installs, and is not run.
"""

import os
import re
import select
import shlex
import subprocess
import sys
import time
from pathlib import Path

PATIENCE_SECONDS = 60
BLOCK = re.compile(r"(.*?)^```(\w*)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)
FILE_NAME = re.compile(r"Save\s+this\s+as\s+`([^`]+)`")
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)(?=(\$ echo \$\?)?)", re.MULTILINE)
TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:]{8}Z|\d+\.\d+ s\b")


def agrees(shown, printed):
    lines = TIME.sub("TIME", shown).splitlines(keepends=True)
    pattern = "".join(r"(?:.*\n)*" if line == "...\n" else re.escape(line) for line in lines)
    return re.fullmatch(pattern, TIME.sub("TIME", printed)) is not None


class Shell:
    def __init__(self, environment):
        self.process = subprocess.Popen(
            ["bash"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True, bufsize=1
        )
        self.outputs = []

    def run(self, command):
        """Gives the exit status, and leaves it in `$?` too."""
        output = Path(f"{len(self.outputs)}.out")
        self.outputs.append((command, output))
        self.process.stdin.write(f"{{ {command}\n}} </dev/null >{output} 2>&1; last=$?; echo $last; (exit $last)\n")
        if not select.select([self.process.stdout], [], [], PATIENCE_SECONDS)[0]:
            self.fail("has not ended")
        return int(self.process.stdout.readline() or self.fail("has ended the shell"))

    def printed(self):
        return self.outputs[-1][1].read_text()

    def fail(self, complaint):
        history = "".join(f"$ {command}\n{output.read_text()}" for command, output in self.outputs if output.exists())
        sys.exit(f"{history}\nThe last command {complaint}")

    def check(self, command, shown, may_fail):
        deadline = time.monotonic() + PATIENCE_SECONDS
        is_server = command.endswith("&")
        if is_server:
            # Its log goes to the same file.
            shown = f"...\n{shown}...\n"
        # The IOC shows a value only after its next reading.
        is_repeated = command.startswith("caproto-get ")
        status = self.run(command)
        while not agrees(shown, self.printed()):
            if not (is_server or is_repeated) or time.monotonic() > deadline:
                self.fail(f"should have printed:\n{shown}")
            time.sleep(0.05)
            if is_repeated:
                self.outputs.pop()
                status = self.run(command)
        if status != 0 and not may_fail:
            self.fail(f"has the exit status {status}")


def as_installed(crateway):
    """The environment that the page's `sh` block would leave."""
    folder = Path("bin").absolute()
    folder.mkdir()
    (folder / "crateway").symlink_to(crateway)
    for name, module in [("crateway-epics", "crateway.epics"), ("caproto-get", "caproto.commandline.get")]:
        (folder / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m {module} "$@"\n')
        (folder / name).chmod(0o755)
    inherited = {name: os.environ[name] for name in ["PYTHONPATH", "LLVM_PROFILE_FILE"] if name in os.environ}
    return {**inherited, "PATH": f"{folder}:{os.environ['PATH']}"}


def main(page, crateway):
    assert os.getpid() == 1, "this needs namespaces of its own"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    shell = Shell(as_installed(crateway))
    text = Path(page).read_text()
    blocks = BLOCK.findall(text)
    assert [language for _, language, _ in blocks].count("sh") == 1, "only the installation may go untested"
    for prose, language, body in blocks:
        if language == "console":
            for command, shown, echo in COMMAND.findall(body):
                shell.check(command, shown, may_fail=bool(echo))
        elif language != "sh":
            [name] = FILE_NAME.findall(prose)
            Path(name).write_text(body)
    assert len(shell.outputs) == text.count("\n$ ") > 0, "some commands have not run"


if __name__ == "__main__":
    main(*sys.argv[1:])
