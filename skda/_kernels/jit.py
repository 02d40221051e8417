"""The one place that decides how kernels are compiled.

Kernels release the GIL and run on the backend's thread pool. `prange` is not used: it aborts
under joblib's threading backend and kills forked children on GNU OpenMP.

A kernel fills arrays and returns none. numba runs Python to hand an array back, and a Ctrl-C that
came during the kernel would there turn into a SystemError.

numba's cache notices an edit only in the kernel's own file, and fails on an old entry whose types
have been renamed. So a kernel's name in the cache holds a digest of all sources that it can call.
"""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from skda._core.typing import Array
from skda._kernels.cache import add_read_only_caches

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough for sums to vectorise. Full `fastmath` would also make `isnan` always false.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}
# numba does not document this option, so it is used only where it exists.
_NO_REFERENCE_COUNTS = {"_nrt": False} if hasattr(cpu_target.options, "_nrt") else {}


@cache
def _digest(folder: Path) -> str:
    """Return a checksum of one method's kernels, and of those that all methods share."""
    sources = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _compile(function: _Function, **options: Any) -> _Function:
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable, so what this process compiles is not kept
        dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        add_read_only_caches(dispatcher)
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile on first call, with IEEE arithmetic in the order written."""
    return _compile(function, fastmath=False)


def vector_kernel(function: _Function) -> _Function:
    """Compile on first call, letting the compiler reorder arithmetic so that sums vectorise."""
    return _compile(function, fastmath=_REORDER)


def lean_kernel(function: _Function) -> _Function:
    """Compile a `vector_kernel` that allocates nothing.

    It counts no references, which shortens compiling when it takes tuples of many arrays.
    """
    return _compile(function, fastmath=_REORDER, **_NO_REFERENCE_COUNTS)


def helper(function: _Function) -> _Function:
    """Compile into each kernel that calls it, under that kernel's rules of arithmetic.

    That saves compiling an entry from Python, which takes longer than a short function itself.
    It is always inlined, since a call would copy every field of every array in its arguments.
    """
    return cast(_Function, register_jitable(forceinline=True)(function))


def read_only(array: Array) -> Array:
    """Return a read-only view, so that writable and mapped input share one compiled version."""
    view = array.view()
    view.flags.writeable = False
    return view
