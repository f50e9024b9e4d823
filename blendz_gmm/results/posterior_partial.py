"""A posterior file in the making, which survives any interruption.

NAME.partial holds the rows, and its lock keeps other runs out. NAME.progress is a journal: a line
of JSON for the run, then one for each finished chunk, with a checksum. Resuming trusts only chunks
whose bytes still match, so nothing has to reach the disk in any order, even across a power cut.
"""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from blendz_gmm.arrays import Array
from blendz_gmm.atomic import lock, open_no_link, partial_path, publish, write_error
from blendz_gmm.errors import GmmzError
from blendz_gmm.results.posterior_bytes import ByteMap

#: Rows are flushed to the disk this often, in the background.
CHECKPOINT_SECONDS = 1.0


@dataclass(frozen=True)
class Receipt:
    """A finished chunk: its rows in the file, checksums of its results and input, and band counts."""

    start: int
    stop: int
    checksum: int
    input_checksum: int
    unobserved: list[int]
    undetected: list[int]


@dataclass(frozen=True)
class RowStore:
    """Lets any process on this machine write rows of the partial file."""

    output: Path
    path: Path
    inode: int
    byte_map: ByteMap

    def write(self, start: int, arrays: Mapping[str, Array]) -> int:
        with _writing(self.output), self.open() as descriptor:
            return self.byte_map.write(descriptor, start, arrays)

    @contextlib.contextmanager
    def open(self) -> Iterator[int]:
        """The descriptor of the file, unless its name has passed to another run's."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(FileNotFoundError):
                descriptor = stack.enter_context(self.path.open("rb+", buffering=0)).fileno()
                if os.fstat(descriptor).st_ino == self.inode:
                    yield descriptor
                    return
            raise GmmzError(f"{self.path} was deleted during the run.\nRun the command again.")


class PartialPosterior:
    """Exclusive hold on the unfinished version of `output`. Closing deletes it if it holds no work.

    Attributes:
        earlier_run: How an interrupted run described itself; None if none finished a chunk.
        receipts: The finished chunks.
    """

    def __init__(self, output: Path, byte_map: ByteMap) -> None:
        self.output, self.byte_map = output, byte_map
        self.path = partial_path(output)
        self._journal_path = output.with_name(f"{output.name}.progress")
        with _writing(output), contextlib.ExitStack() as stack:
            self._descriptor = lock(output)
            stack.callback(os.close, self._descriptor)
            self._journal = stack.enter_context(open(self._journal_path, "ab+", 0, opener=open_no_link))
            self._flusher = stack.enter_context(ThreadPoolExecutor(1))
            self._journal.seek(0)
            self.earlier_run, self.receipts = _parse_journal(self._journal.read())
            if os.fstat(self._descriptor).st_size == 0 or not self.receipts:
                self.earlier_run, self.receipts = None, []
            self._resources = stack.pop_all()
        self.store = RowStore(output, self.path.absolute(), os.fstat(self._descriptor).st_ino, byte_map)
        self._flushing: Future[None] | None = None
        self._flushed_at = time.monotonic()
        self._published = False

    def start(self, run: Mapping[str, Any]) -> None:
        """Begin from nothing, discarding any earlier run."""
        with _writing(self.output):
            self.receipts = []
            self._journal.truncate(0)
            os.ftruncate(self._descriptor, 0)
            self.byte_map.reserve(self._descriptor)
            self._append(run)

    def resume(self) -> None:
        """Go on with the earlier run, keeping the chunks that are intact."""
        with _writing(self.output):
            self.byte_map.reserve(self._descriptor)
            intact: list[Receipt] = []
            for receipt in sorted(self.receipts, key=lambda receipt: receipt.start):
                # A damaged chunk that was redone in other sizes is intact again, and overlaps them.
                free = intact[-1].stop if intact else 0
                if free <= receipt.start < receipt.stop <= self.byte_map.n_rows and (
                    receipt.checksum == self.byte_map.checksum(self._descriptor, receipt.start, receipt.stop)
                ):
                    intact.append(receipt)
            self.receipts = intact

    def record(self, receipt: Receipt) -> None:
        """Note that a chunk has been stored."""
        with _writing(self.output):
            self._append(asdict(receipt))
            self.receipts.append(receipt)
            busy = self._flushing is not None and not self._flushing.done()
            if not busy and time.monotonic() - self._flushed_at > CHECKPOINT_SECONDS:
                self._await_flush()
                self._flushing, self._flushed_at = self._flusher.submit(self._flush), time.monotonic()

    def read(self, name: str, start: int, stop: int) -> Array:
        return self.byte_map.read(self._descriptor, name, start, stop)

    def publish(self, attributes: Mapping[str, Any]) -> None:
        """Complete the file and give it its final name."""
        with _writing(self.output), self.store.open():
            self._await_flush()
            self.byte_map.finish(self._descriptor, attributes)
            publish(self.path, self.output)
            self._published = True
            self._journal_path.unlink(missing_ok=True)

    def discard(self) -> None:
        """Let closing delete the rows, once an output of another form has been made from them."""
        self.receipts = []

    def close(self) -> None:
        with self._resources, contextlib.suppress(OSError, GmmzError):
            if not self._published and not self.receipts:
                with self.store.open():
                    self._journal_path.unlink(missing_ok=True)
                    self.path.unlink()

    def _append(self, entry: Mapping[str, Any]) -> None:
        line = b"\n" + json.dumps(entry).encode()  # the break comes first, to end a torn line
        while line:
            line = line[self._journal.write(line) :]

    def _flush(self) -> None:
        os.fsync(self._descriptor)
        os.fsync(self._journal.fileno())

    def _await_flush(self) -> None:
        if self._flushing is not None:
            self._flushing.result()


@contextlib.contextmanager
def _writing(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(output, error) from error


def _parse_journal(journal: bytes) -> tuple[dict[str, Any] | None, list[Receipt]]:
    run, receipts = None, []
    for line in journal.splitlines():
        with contextlib.suppress(ValueError, TypeError):  # a line torn by a kill
            entry = json.loads(line)
            if run is None:
                run = dict(entry)
            else:
                receipts.append(Receipt(**entry))
    return run, receipts
