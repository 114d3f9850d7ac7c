"""How kernels are compiled, and kept for the next process."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath. Each caller holds a copy of the kernels that it calls, and copies that may reorder their sums differ in
# the last digits. Which copy runs depends on what the process compiled or loaded first. Hot sums use `Lanes` instead.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}

_IMPORT = re.compile(r"^from (daskdeconv\.model[\w.]*) import (\w+)?", re.MULTILINE)


def _file_of(module: str) -> Path:
    return Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")


@cache
def sources_of(file: Path) -> frozenset[Path]:
    """A file, and every file of the model that it imports, however indirectly."""
    sources = {file, Path(__file__)}
    for module, name in _IMPORT.findall(file.read_text("utf-8")):
        imported = _file_of(module) if _file_of(module).is_file() else _file_of(f"{module}.{name}")
        sources |= sources_of(imported)
    return frozenset(sources)


def _target() -> str:
    """What compiled code is made by and for. The nodes of a cluster share a cache, but not always a processor."""
    host = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    asked_for = [getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    return repr((host, asked_for, numba.__version__, sys.version_info[:2]))


@cache
def _digest(file: Path) -> str:
    sources = b"".join(source.read_bytes() for source in sorted(sources_of(file)))
    return hashlib.sha256(_target().encode() + sources).hexdigest()[:12]


def _cached(function: Function, **options: Any) -> Function:
    # numba watches only a kernel's own file, but freezes the kernels and constants of others into it. It names the
    # cache after the function, so with a digest of all those files in the name, a change to any is noticed.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: Function) -> Function:
    """Compile `function` on first use, free of the GIL, and cache it on disk if a folder is writable."""
    return _cached(function, _nrt=True)


def inner(function: Function) -> Function:
    """A kernel that makes no array, and that only kernels call.

    It counts no references, which would take longer than the fit of a peak, and compiles in half the time.
    """
    return _cached(function, no_cpython_wrapper=True, _nrt=False)


def spliced(function: Function) -> Function:
    """A part of the kernel that calls it. As a kernel of its own, it would compile all that it calls once more."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a small function into the body of each `@kernel` that calls it. For Python it stays as it is."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def is_cached(function: Any) -> bool:
    """Whether a kernel can run on this processor without being compiled first."""
    folder = function.stats.cache_path
    return bool(function.signatures or (folder and any(Path(folder).glob(f"*.{function.__qualname__}-*.nbi"))))
