#!/usr/bin/env python3
"""Shows that no safeguard is untested: with any one switched off, the simulator or a test on virtual time must fail.

The faults go into a copy of the source, each behind an environment variable, so one build serves all.
Arguments choose faults by the start of their names.
"""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from deliberate_faults import FAULTS

ROOT = Path(__file__).resolve().parent.parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
COPY = TARGET / "broken"
QUICK_TESTS = ["admission", "masters", "recovery", "settings", "stalls", "stories"]
SLOW_TESTS = ["links", "load"]
MOST_RUNS, BATCH = int(os.environ.get("MOST_RUNS", "2000")), 20
PROTOCOLS = {"IPbus": "ipbus-2.0", "E2Bus": "e2bus"}
# A fault may make a test run for ever, and that is a failure too.
PATIENCE_SECONDS = 120

SWITCH = """
pub fn is_broken(fault: &str) -> bool {
    static CHOSEN: std::sync::OnceLock<String> = std::sync::OnceLock::new();
    CHOSEN.get_or_init(|| std::env::var("CRATEWAY_FAULT").unwrap_or_default()) == fault
}
"""


def replace(path: Path, old: str, new: str) -> None:
    text = path.read_text()
    if text.count(old) != 1:
        sys.exit(f"{path.relative_to(COPY)} no longer has exactly one {old!r}")
    path.write_text(text.replace(old, new))


def build() -> dict[str, str]:
    """Returns the programs by name."""
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(ROOT, COPY, ignore=shutil.ignore_patterns("target", TARGET.name, "dist", ".git"))
    for name, edit in FAULTS.items():
        crate = "crate" if edit.file.startswith("proto") else "crateway_proto"
        replace(COPY / edit.file, edit.right, edit.wrong.replace("BROKEN", f'{crate}::is_broken("{name}")'))
    with open(COPY / "proto/src/lib.rs", "a") as library:
        library.write(SWITCH)
    # With a version and a name of its own, it shares the dependencies' build and nothing else.
    replace(COPY / "Cargo.toml", '[workspace.package]\nversion = "', '[workspace.package]\nversion = "999')
    replace(COPY / "Cargo.toml", "[workspace.lints.rust]", '[workspace.lints.rust]\nunused_parens = "allow"')
    with open(COPY / "bench-rig/Cargo.toml", "a") as manifest:
        manifest.write('[[bin]]\nname = "broken-rig"\npath = "src/main.rs"\n')
    command = [
        "cargo",
        "build",
        "--quiet",
        "--workspace",
        "--exclude",
        "crateway-opcua",
        "--bin",
        "broken-rig",
        "--target-dir",
        str(TARGET),
    ]
    command += [f"--test={name}" for name in QUICK_TESTS + SLOW_TESTS] + ["--message-format=json-render-diagnostics"]
    output = subprocess.run(command, cwd=COPY, check=True, stdout=subprocess.PIPE).stdout
    built = [json.loads(line) for line in output.splitlines()]
    return {item["target"]["name"]: item["executable"] for item in built if item.get("executable")}


def output_of(command: list[str], fault: str) -> list[str]:
    environment = {**os.environ, "CRATEWAY_FAULT": fault, "RUST_BACKTRACE": "0"}
    ran = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=False, timeout=PATIENCE_SECONDS
    )
    return ran.stdout.splitlines()


def failing_test(programs: list[str], fault: str) -> str:
    for program in programs:
        for line in output_of([program], fault):
            if line.startswith("test ") and line.endswith("... FAILED"):
                return line.split()[1]
    return ""


def failing_run(rig: str, fault: str, seeds: range) -> str:
    protocol = PROTOCOLS.get(fault.split(":")[0])
    for seed in seeds[::BATCH]:
        command = [rig, "simulate", "--seed", str(seed), "--runs", str(BATCH)]
        # A panic is the engine's own doing, and says nothing of the checker.
        for line in output_of(command + (["--protocol", protocol] if protocol else []), fault):
            if line.startswith("FAILED") and not line.endswith("a panic"):
                return f"{line.split(':')[0].removeprefix('FAILED ')}: {line.rsplit(' -- ', 1)[-1][:100]}"
    return ""


def first_failure(programs: dict[str, str], fault: str, runs: int) -> str:
    """The quick ways are tried first."""
    rig = programs["broken-rig"]
    try:
        return (
            failing_test([programs[name] for name in QUICK_TESTS], fault)
            or failing_run(rig, fault, range(0 if fault.startswith("links") else BATCH))
            or failing_test([programs[name] for name in SLOW_TESTS if fault.startswith("links") or not fault], fault)
            or failing_run(rig, fault, range(BATCH, runs))
        )
    except subprocess.TimeoutExpired as expired:
        return f"{Path(expired.cmd[0]).name} does not end"


def main() -> None:
    programs = build()
    if failure := first_failure(programs, "", BATCH):
        sys.exit(f"it fails without any fault: {failure}")
    faults = [fault for fault in FAULTS if fault.startswith(tuple(sys.argv[1:] or [""]))]
    missed = 0
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        failures = pool.map(lambda fault: first_failure(programs, fault, MOST_RUNS), faults)
        for fault, failure in zip(faults, failures, strict=True):
            print(f"{fault}: {'caught by ' + failure if failure else 'MISSED'}", flush=True)
            missed += not failure
    print(f"{len(faults) - missed} passed, {missed} failed")
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
