"""How the kernels are compiled, and where they are cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


@cache
def cache_folder() -> Path | None:
    """The first private, writable cache folder, or None to compile in each process.

    Numba notices a change to a kernel's own file, but not to a file that it calls into. The folder is
    therefore named after all the kernels' sources.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    name = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    user = os.getuid() if hasattr(os, "getuid") else None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    bases: list[Callable[[], str | None]] = [
        lambda: os.environ.get("NUMBA_CACHE_DIR"),
        lambda: home,
        tempfile.gettempdir,
    ]
    for find in bases:
        try:
            if not (base := find()) or base.startswith("~"):
                continue
            root = Path(base, f"swc-pipeline-{user}")
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if user in (None, root.lstat().st_uid):  # A cache holds code: never load another user's.
                (root / name).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root / name).close()
                return root / name
        except OSError:
            continue
    return None


def inner(function: Function) -> Function:
    """A function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def kernel(function: Function) -> Function:
    """A function that Python calls. It is compiled once for all problem sizes, and cached."""
    folder, before = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or before)
    try:
        jit = numba.njit(error_model="numpy", nogil=True, cache=folder is not None, no_cfunc_wrapper=True)
        return cast(Function, jit(function))
    finally:
        numba.config.CACHE_DIR = before
