"""How kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from blendz_gmm.errors import PROGRESS

#: With NUMBA_DISABLE_JIT=1 nothing is compiled, and the same code runs in Python.
INTERPRETED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
_kernels: list[Any] = []


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use and keep the machine code on disk."""
    if INTERPRETED:
        return np.errstate(all="ignore")(function)  # compiled code overflows in silence too
    # numba watches only a kernel's own file. It names the cache after the function, so this
    # also retires the cache when a building block in another file changes.
    function.__qualname__ += f"_{_sources_digest()}"
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy", **options)
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # neither the installation nor the home folder is writable
        _cache_in_temporary_folder(dispatcher)
    if dispatcher.stats.cache_path:
        cache = dispatcher._cache
        load = cache.load_overload if options.get("_nrt", True) else functools.partial(_load_lean, cache)
        cache.load_overload = functools.partial(_turns.load, load)
    _kernels.append(dispatcher)
    return dispatcher


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so is spared reference counting in its loops."""
    return kernel(function, _nrt=False)


def c_address(function: Callable[..., Any], signature: Any) -> int:
    """Compile or load `function` now, and return a C pointer to it."""
    dispatcher = kernel(function, _nrt=False, no_cpython_wrapper=True)
    dispatcher.compile(signature)
    (compiled,) = dispatcher.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


def block(function: Callable[..., Any]) -> Any:
    """A building block, compiled into the kernels that call it."""
    return register_jitable(_nrt=False, forceinline=True, error_model="numpy")(function)


def _load_lean(cache: Any, *key: Any) -> Any:
    """numba would first import all that it can compile, which is a quarter of a short run."""
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(*key)


class _Turns:
    """The lock on the cache. A process has one, which all its threads share."""

    def __init__(self) -> None:
        self.blocks: list[None] = []
        self._held: list[IO[str]] = []

    def load(self, from_cache: Callable[..., Any], *key: Any) -> Any:
        """A kernel from the cache. If it is not there, wait for any other compiler and look again."""
        found = from_cache(*key)
        if found is None and self.blocks and not self._held and sys.platform != "win32":
            with contextlib.suppress(OSError):  # without locks, each process compiles for itself
                self._take()
            return from_cache(*key)
        return found

    def _take(self) -> None:
        import fcntl

        path = Path(next(filter(None, (each.stats.cache_path for each in _kernels)))) / "compile.lock"
        self._held.append(lock := path.open("a"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            PROGRESS.warning("Waiting for another process to compile the kernels. It holds %s.", path)
            fcntl.flock(lock, fcntl.LOCK_EX)

    def release(self) -> None:
        with contextlib.suppress(IndexError):
            self._held.pop().close()


_turns = _Turns()


@contextlib.contextmanager
def one_compiler_at_a_time() -> Iterator[None]:
    """Make processes that start together take turns, so that all but one find the cache filled.

    The lock is taken when a kernel is first missed, so a warm start takes none.
    """
    _turns.blocks.append(None)
    try:
        yield
    finally:
        _turns.blocks.pop()
        _turns.release()


@functools.cache
def _sources_digest() -> str:
    root = Path(__file__).parents[1]
    paths = sorted(
        path for files in ("simd/*.py", "*/kernels.py", "*/kernels/*.py") for path in root.glob(files)
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


def _cache_in_temporary_folder(dispatcher: Any) -> None:
    """Use a folder that only this user can write to; failing that, compile in every run."""
    configured = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    with contextlib.suppress(OSError, RuntimeError, AttributeError):
        folder = Path(tempfile.gettempdir()) / f"gmmz-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and stat.S_ISDIR(status.st_mode) and not status.st_mode & 0o022:
            numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
            dispatcher.enable_caching()
    numba.config.CACHE_DIR = configured  # type: ignore[attr-defined]


class _Announcer(event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        if not self.announced and compilation.data["dispatcher"] in _kernels:
            self.announced = True
            PROGRESS.warning("Compiling kernels, which takes under a minute. They are kept for later runs.")

    def on_end(self, compilation: Any) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _Announcer())
