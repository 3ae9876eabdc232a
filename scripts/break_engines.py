#!/usr/bin/env python3
"""Shows that the simulator's checker can fail: it must catch each of these deliberate faults.

They go into a copy of the source, each behind an environment variable, so one build serves all.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
COPY = TARGET / "broken"
MOST_RUNS, BATCH = 2000, 20


class Edit(NamedTuple):
    file: str
    right: str
    wrong: str


IPBUS = "proto/src/ipbus2"
FLOW = "gateway/core/src/scheduler/flow.rs"

FAULTS = {
    "IPbus: client work on id 1": Edit(f"{IPBUS}/window.rs", "id_of(next) == 1", "!BROKEN && id_of(next) == 1"),
    "IPbus: a window one too large": Edit(
        f"{IPBUS}/engine/mod.rs", "(self.buffers - 1).clamp", "(self.buffers - usize::from(!BROKEN)).clamp"
    ),
    "IPbus: a lost reply is never asked for": Edit(
        f"{IPBUS}/engine/recovery.rs",
        "wire.send(self.channel, &wire::resend_request(id_of(number)));",
        "if !BROKEN { wire.send(self.channel, &wire::resend_request(id_of(number))); }",
    ),
    "IPbus: a reply is accepted on a port that was left": Edit(
        f"{IPBUS}/engine/mod.rs", "if channel == self.channel", "if BROKEN || channel == self.channel"
    ),
    "IPbus: a reset at the wrap is overlooked": Edit(
        f"{IPBUS}/engine/recovery.rs", "|| forgot_all", "|| (forgot_all && !BROKEN)"
    ),
    "IPbus: the port takes packets behind a gap": Edit(
        "gateway/core/src/front/connection.rs", "if !self.gaps.is_empty() &&", "if !BROKEN && !self.gaps.is_empty() &&"
    ),
    "E2Bus: sets that an error turned away go again in reverse": Edit(
        "proto/src/e2bus/engine/receiving.rs",
        "insert(self.newly_rejected,",
        "insert(if BROKEN { 0 } else { self.newly_rejected },",
    ),
    "E2Bus: client work in set 1": Edit(
        "proto/src/e2bus/engine/sending.rs", "% NUMBERS == 1", "% NUMBERS == 1 && !BROKEN"
    ),
    "no packet ids: every packet is sent again": Edit(
        "proto/src/datagram/engine.rs", "Some(packet.effect) <= most", "Some(packet.effect) <= most || BROKEN"
    ),
    "no packet ids: replies are not matched to requests": Edit(
        "proto/src/datagram/engine.rs",
        "flight.sent_at(tag?)?",
        "flight.sent_at(tag?).or(BROKEN.then_some(cx.now))?",
    ),
    "jobs: what was in flight is reported not run": Edit(
        "proto/src/job/mod.rs",
        "state.result.outcome = Outcome::Unknown;",
        "if !BROKEN { state.result.outcome = Outcome::Unknown; }",
    ),
    "jobs: later operations do not wait for earlier ones": Edit(
        "proto/src/job/mod.rs", "_ if self.options.pipelined ||", "_ if BROKEN || self.options.pipelined ||"
    ),
    "gaps: jobs that were waiting go on": Edit(FLOW, "if !entry.is_gap &&", "if !BROKEN && !entry.is_gap &&"),
    "gaps: jobs that come later go on": Edit(FLOW, "if self.gaps > 0 {", "if !BROKEN && self.gaps > 0 {"),
    "groups: a cycle that begins with a read follows a failure": Edit(
        "proto/src/job/group.rs",
        "self.begins_group(op) && self.states(",
        "!BROKEN && self.begins_group(op) && self.states(",
    ),
    "groups: a group does not hold its board": Edit(
        "proto/src/job/mod.rs", "|| self.hold_ends().is_some())", "|| (!BROKEN && self.hold_ends().is_some()))"
    ),
    "deadlines: a stall of the gateway counts as silence": Edit(
        "gateway/core/src/worker/stalls.rs", "(lateness >= LEAST_STALL)", "(!BROKEN && lateness >= LEAST_STALL)"
    ),
    "frames: the UDP checksum is not checked": Edit(
        "proto/src/net.rs", "self.udp.checksum != 0 &&", "!BROKEN && self.udp.checksum != 0 &&"
    ),
}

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


def build() -> Path:
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(ROOT, COPY, ignore=shutil.ignore_patterns("target", TARGET.name, "dist", ".git"))
    for name, edit in FAULTS.items():
        crate = "crate" if edit.file.startswith("proto") else "crateway_proto"
        replace(COPY / edit.file, edit.right, edit.wrong.replace("BROKEN", f'{crate}::is_broken("{name}")'))
    with open(COPY / "proto/src/lib.rs", "a") as library:
        library.write(SWITCH)
    # With a version and a name of its own, it shares the dependencies' build and nothing else.
    replace(COPY / "Cargo.toml", '[workspace.package]\nversion = "', '[workspace.package]\nversion = "999')
    with open(COPY / "bench-rig/Cargo.toml", "a") as manifest:
        manifest.write('[[bin]]\nname = "broken-rig"\npath = "src/main.rs"\n')
    command = ["cargo", "build", "--quiet", "--workspace", "--bin", "broken-rig", "--target-dir", str(TARGET)]
    subprocess.run(command, cwd=COPY, check=True)
    return TARGET / "debug/broken-rig"


def first_failure(rig: Path, fault: str, runs: int) -> str:
    for seed in range(0, runs, BATCH):
        command = [str(rig), "simulate", "--seed", str(seed), "--runs", str(BATCH)]
        command += ["--protocol", "ipbus-2.0"] if fault.startswith("IPbus") else []
        ran = subprocess.run(
            command, env={**os.environ, "CRATEWAY_FAULT": fault}, capture_output=True, text=True, check=False
        )
        # A panic is the engine's own doing, and says nothing of the checker.
        for line in ran.stdout.splitlines():
            if line.startswith("FAILED") and not line.endswith("a panic"):
                return f"{line.split(':')[0].removeprefix('FAILED ')}: {line.rsplit(' -- ', 1)[-1][:100]}"
    return ""


def main() -> None:
    rig = build()
    if failure := first_failure(rig, "", BATCH):
        sys.exit(f"it fails without any fault, at {failure}")
    missed = 0
    for fault in FAULTS:
        failure = first_failure(rig, fault, MOST_RUNS)
        print(f"{fault}: {'caught at ' + failure if failure else 'MISSED'}", flush=True)
        missed += not failure
    print(f"{len(FAULTS) - missed} passed, {missed} failed")
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
