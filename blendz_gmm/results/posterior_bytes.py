"""Where each byte of a qp ensemble goes, so that rows can be written without the HDF5 library.

HDF5 recovers from neither a full disk nor a kill, and takes one writer at a time. So it only lays
the file out, in memory. Every per-source dataset is contiguous, which makes a run of rows a run of
bytes that any process can write. The header goes in last: an unfinished file is not HDF5 at all.
"""

from __future__ import annotations

import errno
import io
import math
import os
import zlib
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from blendz_gmm.arrays import Array, Layout


def row_bytes(layout: Layout) -> int:
    """The size of one source."""
    return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout.values())


class ByteMap:
    """The map of a file of `n_rows` sources. The methods take the descriptor of that file."""

    def __init__(self, n_rows: int, layout: Layout, meta: Mapping[str, Any]) -> None:
        self.n_rows = n_rows
        self.layout = {
            name: (tuple(shape), _storable(dtype)) for name, (shape, dtype) in sorted(layout.items())
        }
        self.meta = {"pdf_version": 0, **meta}
        header, self.offsets = self._lay_out({})
        self.size = header.size

    def reserve(self, descriptor: int) -> None:
        """Claim the disk space now, so that a disk that is too small shows before the work."""
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(descriptor, 0, self.size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
        os.ftruncate(descriptor, self.size)

    def write(self, descriptor: int, start: int, arrays: Mapping[str, Array]) -> int:
        """Write rows from `start` on, of some or all datasets. Returns the CRC-32 of the bytes."""
        checksum = 0
        for name in sorted(arrays):
            shape, dtype = self.layout[name]
            values = np.ascontiguousarray(arrays[name], dtype)
            if values.shape[1:] != shape or not 0 <= start <= self.n_rows - len(values):
                raise ValueError(f"{name} of shape {values.shape} does not fit at row {start}")
            data = values.reshape(-1).view(np.uint8).data
            _write_all(descriptor, data, self._position(name, start))
            checksum = zlib.crc32(data, checksum)
        return checksum

    def checksum(self, descriptor: int, start: int, stop: int) -> int:
        """What `write` returned for these rows of all datasets, if the file still holds them."""
        checksum = 0
        for name in self.layout:
            first, last = self._position(name, start), self._position(name, stop)
            checksum = zlib.crc32(os.pread(descriptor, last - first, first), checksum)
        return checksum

    def read(self, descriptor: int, name: str, start: int, stop: int) -> Array:
        """Rows of one dataset, back from the unfinished file."""
        shape, dtype = self.layout[name]
        first, last = self._position(name, start), self._position(name, stop)
        return np.frombuffer(os.pread(descriptor, last - first, first), dtype).reshape(-1, *shape)

    def finish(self, descriptor: int, attributes: Mapping[str, Any]) -> None:
        """Write the header, which makes the file HDF5."""
        header, offsets = self._lay_out(attributes)
        if offsets != self.offsets:
            raise RuntimeError("HDF5 laid the same datasets out in two ways")
        os.ftruncate(descriptor, header.size)
        for position, data in header.pieces:
            _write_all(descriptor, memoryview(data), position)

    def _position(self, name: str, row: int) -> int:
        return self.offsets[name] + row * row_bytes({name: self.layout[name]})

    def _lay_out(self, attributes: Mapping[str, Any]) -> tuple[_SparseFile, dict[str, int]]:
        header, offsets = _SparseFile(), {}
        with h5py.File(header, "w") as file:
            for name, value in self.meta.items():  # qp wants a leading axis of length 1
                file[f"meta/{name}"] = np.array([value.encode() if isinstance(value, str) else value])
            for name, (shape, dtype) in self.layout.items():
                properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                dataset = file.create_dataset(name, (self.n_rows, *shape), dtype, dcpl=properties)
                offsets[name] = dataset.id.get_offset() or 0
            file.attrs.update(attributes)  # last, so that their size cannot move the datasets
        return header, offsets


def _storable(dtype: Any) -> np.dtype[Any]:
    return np.dtype(dtype).newbyteorder("<")


def _write_all(descriptor: int, data: memoryview, position: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, position)
        data, position = data[written:], position + written


class _SparseFile(io.RawIOBase):
    """A file in memory that keeps only the pieces written to it."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        piece = bytes(data)
        self.pieces.append((self._position, piece))
        self._position += len(piece)
        self.size = max(self.size, self._position)
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        window = bytearray(len(buffer))
        for position, piece in self.pieces:
            shift = position - self._position
            first, last = max(shift, 0), min(shift + len(piece), len(window))
            if first < last:
                window[first:last] = piece[first - shift : last - shift]
        memoryview(buffer).cast("B")[:] = window
        self._position += len(window)
        return len(window)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
