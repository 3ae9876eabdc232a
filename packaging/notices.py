#!/usr/bin/env python3
"""Writes the licence texts of the third-party code in Crateway's programs and libraries.

Usage: notices.py OUTPUT BUILD...

A BUILD names the packages of one `cargo build`, with commas between them, since they share their dependencies' features.
The architecture is that of CARGO_BUILD_TARGET, or the host's. Nothing is compiled.
"""

from __future__ import annotations

import gzip
import html
import json
import os
import re
import subprocess
import sys
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
LICENCE_FILE = re.compile(r"(un)?licen[cs]e|copying|copyright|notice", re.IGNORECASE)
NOT_TEXTS = {".c", ".h", ".py", ".rs", ".sh", ".toml", ".yaml", ".yml"}

FILES_OF_PACKAGE = {
    "crateway-cli": "crateway",
    "crateway-c": "libcrateway",
    "crateway-uhal": "libcrateway_uhal",
    "crateway-python": "the Python module",
}

# Folders of a crate that our features leave unbuilt. libelf and zlib are the system's shared libraries.
UNBUILT = {"libbpf-sys": ["elfutils", "zlib"], "libsqlite3-sys": ["sqlcipher"], "pyo3": ["pyo3-runtime"]}

INTRODUCTION = """\
Third-party software in Crateway

Crateway's own code is under MIT or Apache-2.0, at your option: see LICENSE-MIT and LICENSE-APACHE. Its programs and
libraries also hold the code that is listed here, each part under its own licence. A package may have only some of
these programs. Where a licence offers a choice between the LGPL and a BSD licence, Crateway takes the BSD licence.

No source has been modified. That of each crate, with the C code that it holds, is in Rust's public crate registry
under the name and version given here. The texts follow the list, and each is printed once.
"""


class NoticeError(Exception):
    pass


@dataclass
class Part:
    name: str
    licence: str
    source: str
    used_in: set[str]
    # By the names of their files.
    texts: dict[str, str] = field(default_factory=dict)
    remark: str = ""


@dataclass(frozen=True)
class CCode:
    """C code in a crate, whose terms the crate's own licence does not tell."""

    crate: str
    name: str
    licence: str
    remark: str
    texts: tuple[str, ...] = ()
    # Sources whose comments name the holders of the copyright.
    holders_in: tuple[str, ...] = ()


C_CODE = [
    CCode(
        "libbpf-sys",
        "libbpf",
        "LGPL-2.1-only OR BSD-2-Clause",
        "It is linked statically.",
        texts=("libbpf/LICENSE.BSD-2-Clause",),
        holders_in=("libbpf/src/*.[ch]",),
    ),
    CCode(
        "libxdp-sys",
        "libxdp",
        "LGPL-2.1-only OR BSD-2-Clause",
        "It is linked statically.",
        texts=("xdp-tools/LICENSES/BSD-2-Clause",),
        holders_in=("xdp-tools/lib/libxdp/*.[ch]", "xdp-tools/headers/xdp/libxdp.h", "xdp-tools/headers/xdp/xsk.h"),
    ),
    CCode(
        "libxdp-sys",
        "The BPF programs of libxdp",
        "GPL-2.0-only",
        "libxdp holds these three programs for the kernel as data. Crateway loads its own filter in their place. "
        "Their source is among the texts, and the crate has the files that build them.",
        texts=(
            "xdp-tools/LICENSES/GPL-2.0",
            "xdp-tools/lib/libxdp/xdp-dispatcher.c.in",
            "xdp-tools/lib/libxdp/xsk_def_xdp_prog*.[ch]",
            "xdp-tools/headers/xdp/prog_dispatcher.h",
            "xdp-tools/headers/xdp/xdp_helpers.h",
        ),
    ),
    CCode("libsqlite3-sys", "SQLite", "blessing", "It is linked statically, and is in the public domain."),
]


@dataclass(frozen=True)
class SharedLibrary:
    """One that a repaired wheel may carry, with the names of its packages."""

    licence: str
    conda: str
    debian: str
    rpm: str


SHARED_LIBRARIES = {
    "libelf.so.1": SharedLibrary("LGPL-3.0-or-later OR GPL-2.0-or-later", "elfutils", "libelf1", "elfutils-libelf"),
    "libzstd.so.1": SharedLibrary("BSD-3-Clause", "zstd", "libzstd1", "libzstd"),
}


def output_of(*command: str) -> str:
    ran = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", check=False)
    if ran.returncode != 0:
        raise NoticeError(f"`{' '.join(command)}` has failed")
    return ran.stdout


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace")


def files_in(folder: Path, patterns: Sequence[str]) -> list[Path]:
    files = []
    for pattern in patterns:
        found = sorted(folder.glob(pattern))
        if not found:
            raise NoticeError(f"{folder.name} no longer has {pattern}; see what it bundles now, and mend notices.py")
        files += found
    return files


def linked_crates(builds: Sequence[Sequence[str]], target: str) -> dict[tuple[str, str], set[str]]:
    """Each name and version, with the files that hold it. Macros and build scripts run only in the compiler."""
    crates: dict[tuple[str, str], set[str]] = {}
    for packages in builds:
        tree = output_of(
            *("cargo", "tree", "--locked", "--color=never", f"--target={target}", "--edges=normal,no-proc-macro"),
            *("--prefix=depth", "--no-dedupe", *(f"--package={package}" for package in packages)),
        )
        program = ""
        for depth, name, version in re.findall(r"^(\d+)(\S+) v(\S+)", tree, re.MULTILINE):
            if depth == "0":
                program = FILES_OF_PACKAGE.get(name, name)
            crates.setdefault((name, version), set()).add(program)
    return crates


def folder_of(crate: dict[str, Any]) -> Path:
    return Path(crate["manifest_path"]).parent


def licence_files(crate: dict[str, Any]) -> dict[str, str]:
    """Also those in its folders, which belong to code that it has taken from others."""
    top = folder_of(crate)
    files = [top / crate["license_file"]] if crate["license_file"] else []
    skipped = {"tests", "benches", "examples", *UNBUILT.get(crate["name"], [])}
    for folder, folders, names in os.walk(top):
        folders[:] = [name for name in folders if name not in skipped and not name.startswith(".")]
        holds_licences = Path(folder).name.lower() == "licenses"
        files += [Path(folder, name) for name in names if holds_licences or LICENCE_FILE.match(name)]
    texts = {os.path.relpath(file, top): read(file) for file in sorted(files) if file.suffix not in NOT_TEXTS}
    return {name: text for name, text in texts.items() if text.strip()}


def standard_text(licence: str, others: Sequence[Part]) -> str | None:
    """The text of a licence, without anybody's copyright line."""
    if licence == "MIT":
        ours = read(ROOT / "LICENSE-MIT")
        return ours[ours.index("Permission is hereby granted") :]
    if licence == "Apache-2.0":
        return read(ROOT / "LICENSE-APACHE")
    if licence == "MPL-2.0":
        texts = [text for other in others for text in other.texts.values()]
        texts += map(read, Path("/usr/share/common-licenses").glob(licence))
        return next((text for text in texts if text.startswith("Mozilla Public License Version 2.0")), None)
    return None


def add_standard_text(part: Part, authors: Sequence[str], others: Sequence[Part]) -> None:
    for choice in part.licence.split(" OR ") if " AND " not in part.licence else []:
        text = standard_text(choice, others)
        if text:
            part.texts[choice] = text
            part.remark = f"It has no licence file, so the standard text of {choice} is given."
            if authors:
                part.remark += f" Its authors are {', '.join(authors)}."
            return
    raise NoticeError(
        f"{part.name}, in {', '.join(sorted(part.used_in))}, has no licence file, and no text is known for its licence "
        f"({part.licence}); do without it, or add that licence to standard_text in packaging/notices.py"
    )


def c_part(code: CCode, crate: dict[str, Any], used_in: set[str]) -> Part:
    folder = folder_of(crate)
    texts = {file.name: read(file) for file in files_in(folder, code.texts)}
    sources = "\n".join(map(read, files_in(folder, code.holders_in)))
    holders = {line.strip(" */") for line in re.findall(r"Copyright ?(?:\([cC]\)|\d).*", sources)}
    if holders:
        texts["copyright lines"] = "\n".join(sorted(holders))
    return Part(code.name, code.licence, f"the crate {crate['name']} {crate['version']}", used_in, texts, code.remark)


def standard_library(used_in: set[str]) -> Part:
    release = output_of("rustc", "--version").split()[1]
    part = Part(f"The Rust standard library {release}", "MIT OR Apache-2.0", "the Rust project", used_in)
    page = Path(output_of("rustc", "--print=sysroot").strip(), "share/doc/rust/COPYRIGHT-library.html")
    if not page.exists():
        add_standard_text(part, ["The Rust Project Developers"], [])
        return part
    lines = html.unescape(re.sub(r"<[^>]*>", "", read(page))).splitlines()
    part.texts[page.name] = re.sub(r"\n{3,}", "\n\n", "\n".join(line.strip() for line in lines))
    return part


def shared_part(path: Path, crates: Sequence[dict[str, Any]]) -> Part:
    """The library is that of scripts/toolchain, or the host's."""
    library = SHARED_LIBRARIES.get(path.name)
    if library is None:
        raise NoticeError(f"the wheel would carry {path}; add it to SHARED_LIBRARIES in packaging/notices.py")
    source = ""
    files: list[Path] = []
    for record in path.parent.parent.glob(f"conda-meta/{library.conda}-[0-9]*.json"):
        source = f"conda-forge's package {record.stem}, whose recipe names its source"
        files = sorted(Path(json.loads(read(record))["link"]["source"]).glob("info/licenses/*"))
    # The host's texts also serve once conda's cache has been emptied.
    for root in path.parents:
        for changes in root.glob(f"usr/share/doc/{library.debian}*/changelog.Debian.gz"):
            release = gzip.decompress(changes.read_bytes()).decode(errors="replace").split()[:2]
            source = source or f"Debian's source package {' '.join(release)}"
        files = files or sorted(root.glob(f"usr/share/doc/{library.debian}*/copyright"))
        files = files or sorted(root.glob(f"usr/share/licenses/{library.rpm}/*"))
    if not files:
        raise NoticeError(f"the wheel would carry {path}, whose licence file was not found")
    if "LGPL-3.0" in library.licence:
        # The LGPL only adds to the GPL, so both must be given. Its packages leave out one or both.
        bindings = next(crate for crate in crates if crate["name"] == "libbpf-sys")
        files += files_in(folder_of(bindings), ["elfutils/COPYING-LGPLV3", "elfutils/COPYING"])
    return Part(
        path.name,
        library.licence,
        source or f"the source of the package {library.rpm}",
        {"the wheel's folder crateway.libs"},
        {file.name: read(file) for file in files},
        "It is a shared library, of which only the name and search path were changed. You may put your own in its place.",
    )


def collect(builds: Sequence[Sequence[str]], shared_libraries: Sequence[Path]) -> list[Part]:
    target = os.environ.get("CARGO_BUILD_TARGET") or output_of("rustc", "--print=host-tuple").strip()
    linked = linked_crates(builds, target)
    metadata = json.loads(output_of("cargo", "metadata", "--locked", "--format-version=1", "--filter-platform", target))
    crates = {(crate["name"], crate["version"]): crate for crate in metadata["packages"]}
    parts = []
    without_text = []
    for (name, version), used_in in sorted(linked.items()):
        crate = crates[name, version]
        if crate["id"] in metadata["workspace_members"]:
            continue
        licence = re.sub(r" */ *", " OR ", crate["license"] or "LicenseRef-unstated")
        part = Part(f"{name} {version}", licence, crate["repository"] or "its crate", used_in, licence_files(crate))
        parts.append(part)
        parts += [c_part(code, crate, used_in) for code in C_CODE if code.crate == name]
        if not part.texts:
            without_text.append((part, crate["authors"]))
    for part, authors in without_text:
        add_standard_text(part, authors, parts)
    parts.append(standard_library({program for programs in linked.values() for program in programs}))
    return parts + [shared_part(path, list(crates.values())) for path in shared_libraries]


def render(parts: Sequence[Part]) -> str:
    # Texts that differ only in their spacing count as one.
    numbers: dict[str, int] = {}
    entries = []
    texts = []
    for part in parts:
        references = []
        for name, text in part.texts.items():
            words = " ".join(text.split())
            if words not in numbers:
                numbers[words] = len(numbers) + 1
                texts.append(f"{'=' * 30} Text {numbers[words]} {'=' * 30}\n\n{text.rstrip()}\n")
            references.append(f"{numbers[words]} ({name})")
        # scripts/dist reads the lines that start with `Licence:`.
        lines = [
            f"Licence: {part.licence}",
            f"In: {', '.join(sorted(part.used_in))}",
            f"Source: {part.source}",
            *textwrap.wrap(f"Texts: {', '.join(references)}" if references else "", 116, break_on_hyphens=False),
            *textwrap.wrap(part.remark, 116),
        ]
        entries.append(part.name + "\n" + "".join(f"    {line}\n" for line in lines))
    return "\n".join([INTRODUCTION, *entries, *texts])


def write(output: Path, builds: Sequence[Sequence[str]], shared_libraries: Sequence[Path] = ()) -> None:
    # After a failure, an older list must not be packed with newer programs.
    output.unlink(missing_ok=True)
    output.write_text(render(collect(builds, shared_libraries)), encoding="utf-8")


def main() -> None:
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    try:
        write(Path(sys.argv[1]), [build.split(",") for build in sys.argv[2:]])
    except (NoticeError, OSError) as error:
        sys.exit(f"notices.py: {error}")


if __name__ == "__main__":
    main()
