"""Importing this puts uHAL's chtcp clients on the job queue of the local gateway.

It works before or after `import uhal`. Where it cannot take over, the program runs over TCP as before,
and one line on standard error says why. With CRATEWAY_UHAL=require that is an error instead.
"""

import ctypes
import os
from importlib import import_module
from pathlib import Path

__all__: list[str] = []


def _take_over() -> None:
    library = ctypes.PyDLL(None)
    # Under `crateway uhal` it has been loaded already, and a second copy would find uHAL changed.
    if not hasattr(library, "crateway_uhal_take_over"):
        library = ctypes.PyDLL(str(Path(__file__).with_name("libcrateway_uhal.so")))
    take_over = library.crateway_uhal_take_over
    take_over.restype = ctypes.c_char_p
    refusal = take_over(os.fsencode(import_module("uhal._core").__file__ or ""))
    if refusal is not None:
        raise ImportError(f"CRATEWAY_UHAL=require, but {os.fsdecode(refusal)}")


_take_over()
