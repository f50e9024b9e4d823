"""Writing files so that a final name never holds half a result, and no two runs write one at once."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import re
import signal
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from blendz_gmm.errors import GmmzError, GmmzWarning

#: The workers of a run that was just killed may hold its lock for a moment.
LOCK_SECONDS = 1.0
#: The temporary files that are being written, and the process that writes each.
_unfinished: dict[Path, int] = {}


def check_output(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    if path.is_dir():
        raise GmmzError(f"{path} is a folder.\nGive the output a file name with -o.")
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise GmmzError(f"{path} is an input of this command.\nChoose another output with -o.")
        if path.exists() and source.is_dir() and source.resolve() in path.resolve().parents:
            raise GmmzError(f"{path} is inside the input folder {source}.\nChoose another output with -o.")
    if path.exists() and not path.is_file():
        raise GmmzError(f"{path} is not a regular file.\nChoose another output with -o.")
    if path.exists() and not overwrite:
        raise GmmzError(f"{path} already exists.\nAdd --overwrite to replace it, or choose another with -o.")
    if not path.parent.is_dir():
        raise GmmzError(f"Cannot write {path}: there is no folder {path.parent}.\nCreate it first.")
    if not os.access(path.parent, os.W_OK):
        raise GmmzError(f"Cannot write {path}: its folder is read-only.\nChoose another output with -o.")


def check_outputs(
    outputs: Mapping[str, tuple[Path | None, Callable[[Path], object]]],
    inputs: Sequence[Path],
    overwrite: bool,
) -> None:
    """`check_output` for each option's path, if it has one, after that option's check of the suffix."""
    named: set[Path] = set()
    for path, check_suffix in outputs.values():
        if path is None:
            continue
        check_suffix(path)
        check_output(path, overwrite=overwrite, inputs=inputs)
        if path.resolve() in named:
            *others, last = outputs
            raise GmmzError(
                f"{path} is named for two outputs.\nGive {', '.join(others)} and {last} different files."
            )
        named.add(path.resolve())


def write_error(path: Path, error: BaseException) -> GmmzError:
    """The user's version of an error that came up while writing `path`."""
    embedded = re.search(r"errno = (\d+)", str(error))  # HDF5 gives the cause only as text
    code = int(embedded[1]) if embedded else getattr(error, "errno", None)
    cause = os.strerror(code) if code else str(error)
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return GmmzError(f"Cannot write {path}: {cause}.\nFree some disk space, or write elsewhere with -o.")
    return GmmzError(f"Cannot write {path}: {cause}.\nCheck the folder, or write elsewhere with -o.")


def publish(temporary: Path, path: Path) -> None:
    """Give a finished file its final name, once its bytes are on the disk."""
    with temporary.open("rb+") as stream:
        os.fsync(stream.fileno())
    os.replace(temporary, path)


@contextlib.contextmanager
def atomic_output(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to; it becomes `path` only if the block succeeds."""
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    with _removed_afterwards(temporary):
        try:
            yield temporary
            publish(temporary, path)
        except OSError as error:
            raise write_error(path, error) from error


@contextlib.contextmanager
def _removed_afterwards(temporary: Path) -> Iterator[None]:
    """Remove the file when the block ends, or SIGTERM ends the process. A program's own handler stays."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    handles = in_main_thread and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if handles:
        signal.signal(signal.SIGTERM, _terminate)
    _unfinished[temporary] = os.getpid()
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
        del _unfinished[temporary]
        if handles:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate(number: int, _: object) -> None:
    """Remove this process's temporary files, and then die of the signal as it would have."""
    for temporary, writer in list(_unfinished.items()):
        if writer == os.getpid():
            with contextlib.suppress(OSError):
                temporary.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container survives that


def partial_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


@contextlib.contextmanager
def claimed(*outputs: Path | None) -> Iterator[None]:
    """Keep other runs from writing these. What was there is worth checking only inside this block."""

    def release(path: Path, descriptor: int) -> None:
        if not os.fstat(descriptor).st_size:  # or it is an interrupted run's work
            path.unlink(missing_ok=True)
        os.close(descriptor)

    with contextlib.ExitStack() as stack:
        for output in filter(None, outputs):
            try:
                stack.callback(release, partial_path(output), lock(output))
            except OSError as error:
                raise write_error(output, error) from error
        yield


def open_no_link(path: Path | str, flags: int) -> int:
    """These files get truncated, so they must not be links to anything else."""
    return os.open(path, flags | os.O_NOFOLLOW, 0o666)


def lock(output: Path) -> int:
    """A descriptor of `partial_path(output)`, which keeps other runs out until it is closed."""
    path = partial_path(output)
    deadline = time.monotonic() + LOCK_SECONDS
    while time.monotonic() < deadline:
        descriptor = open_no_link(path, os.O_RDWR | os.O_CREAT)
        with contextlib.suppress(FileNotFoundError):
            # The holder may have renamed or deleted the file between our open and our lock.
            if _try_lock(descriptor, output) and os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
        time.sleep(0.02)
    raise GmmzError(
        f"Another gmmz run is writing {output}.\n"
        "Wait for it, or choose another name. Under mpiexec, add --mpi."
    )


def _try_lock(descriptor: int, output: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        message = f"The file system of {output} has no locks. Do not aim two runs at this file at once."
        warnings.warn(message, GmmzWarning, stacklevel=2)
    return True
