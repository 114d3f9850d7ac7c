"""How kernels are compiled, and kept for the next process."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}

_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
_DIGEST = hashlib.sha256(b"".join(source for source in _SOURCES if b"@kernel" in source)).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile `function` on first use, free of the GIL, and cache it on disk if a folder is writable."""
    # numba watches only a kernel's own file. It names the cache after the function, so with the digest of
    # all kernel files in the name, a change to a kernel that this one calls is noticed too.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a small function into the body of each `@kernel` that calls it."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def is_cached(function: Any) -> bool:
    """Whether a kernel can run without being compiled first."""
    folder = function.stats.cache_path
    return bool(function.signatures or (folder and any(Path(folder).glob(f"*.{function.__qualname__}-*.nbi"))))
