"""The one way in which this package compiles: cached, and loaded only when first needed."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, overload

Function = TypeVar("Function", bound=Callable[..., Any])

_waiting: list[Callable[[], object]] = []


def on_compile(callback: Callable[[], object]) -> None:
    """Call `callback` once, just before the next kernel that is not in the cache is compiled."""
    _waiting.append(callback)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, inline: bool = ..., **options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, inline: bool = False, **options: Any) -> Any:
    """Compile a function with numba, and cache it wherever a folder is writable.

    A kernel may call only kernels of its own folder: a change to any file there renews the
    cache, where numba by itself would keep a caller built on an outdated callee.
    """
    if function is None:
        return partial(kernel, inline=inline, **options)
    import numba

    _listen()
    defaults = {"error_model": "numpy", "no_cfunc_wrapper": True, "forceinline": inline}
    compiled = numba.njit(**(defaults | options))(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # Nowhere to write: each process compiles for itself.
        return compiled
    compiled._cache._cache_file._source_stamp = _digest(Path(function.__code__.co_filename).parent)
    return compiled


@cache
def _digest(folder: Path) -> bytes:
    sources = [Path(__file__), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


@cache
def _listen() -> None:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, compiling: Any) -> None:
            ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
            while ours and _waiting:
                _waiting.pop(0)()

        def on_end(self, compiling: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
