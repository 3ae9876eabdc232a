"""Builds the wheel with maturin, which builds one library only. This adds the second, libcrateway_uhal.so,
and the licences of the third-party code in both.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import zipfile
from pathlib import Path
from typing import Any

import maturin
import notices
from maturin import build_sdist, get_requires_for_build_sdist, get_requires_for_build_wheel

__all__ = ["build_sdist", "build_wheel", "get_requires_for_build_sdist", "get_requires_for_build_wheel"]

LIBRARY = "libcrateway_uhal.so"
# `license-files` in pyproject.toml takes it from here.
NOTICES = Path("LICENSE-THIRD-PARTY")


def find_library(name: str) -> Path:
    """Where maturin finds it."""
    for folder in os.environ.get("LD_LIBRARY_PATH", "").split(":"):
        if folder and Path(folder, name).exists():
            return Path(folder, name).absolute()
    return Path(os.path.abspath(subprocess.check_output(["cc", f"-print-file-name={name}"], text=True).strip()))


def libraries_to_carry() -> list[Path]:
    """Those that maturin copies into a wheel for other hosts. One that pip builds for this host gets none."""
    if "--auditwheel repair" not in os.environ.get("MATURIN_PEP517_ARGS", ""):
        return []
    libelf = find_library("libelf.so.1")
    needs = subprocess.check_output(["readelf", "--dynamic", libelf], text=True)
    return [libelf, *(find_library(name) for name in notices.SHARED_LIBRARIES if name != libelf.name and name in needs)]


def check_carried(wheel: Path, expected: list[Path]) -> None:
    with zipfile.ZipFile(wheel) as archive:
        files = [Path(name).name for name in archive.namelist() if name.startswith("crateway.libs/")]
    # maturin puts a hash into each name.
    unlisted = {re.sub(r"-[0-9a-f]{8}", "", name) for name in files} - {library.name for library in expected}
    if unlisted:
        wheel.unlink()
        raise notices.NoticeError(f"the wheel would carry {', '.join(sorted(unlisted))} without a licence text")


def build_wheel(
    wheel_directory: str, config_settings: dict[str, Any] | None = None, metadata_directory: str | None = None
) -> str:
    subprocess.run(["cargo", "build", "--release", "--locked", "-p", "crateway-uhal"], check=True)
    workspace = json.loads(subprocess.check_output(["cargo", "metadata", "--format-version=1", "--no-deps"]))
    built = Path(workspace["target_directory"], os.environ.get("CARGO_BUILD_TARGET", ""), "release")
    copy = Path("gateway/python/crateway", LIBRARY)
    try:
        shutil.copy(built / LIBRARY, copy)
        subprocess.run([os.environ.get("BINUTILS", "") + "strip", copy], check=True)
        carried = libraries_to_carry()
        notices.write(NOTICES, [["crateway-python"], ["crateway-uhal"]], carried)
        name = str(maturin.build_wheel(wheel_directory, config_settings, metadata_directory))
        check_carried(Path(wheel_directory, name), carried)
        return name
    finally:
        copy.unlink(missing_ok=True)
        NOTICES.unlink(missing_ok=True)
