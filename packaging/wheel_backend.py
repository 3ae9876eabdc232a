"""Builds the wheel with maturin, which builds one library only. This adds the second, libcrateway_uhal.so."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import maturin
from maturin import build_sdist, get_requires_for_build_sdist, get_requires_for_build_wheel

__all__ = ["build_sdist", "build_wheel", "get_requires_for_build_sdist", "get_requires_for_build_wheel"]

LIBRARY = "libcrateway_uhal.so"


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
        return str(maturin.build_wheel(wheel_directory, config_settings, metadata_directory))
    finally:
        copy.unlink(missing_ok=True)
