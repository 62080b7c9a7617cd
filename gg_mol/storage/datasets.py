"""Writing an xarray dataset as NetCDF, with no second copy in memory, whatever goes wrong."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import h5netcdf
import numpy as np

from gg_mol.storage.atomic import replacing

if TYPE_CHECKING:
    import xarray as xr
    from _typeshed import ReadableBuffer, WriteableBuffer

_SLAB = 2**20  # numbers that are written at once
_HEADROOM = 64 * 2**20  # bytes; more than HDF5 needs for that


class _Shield(io.RawIOBase):
    """A file that HDF5 never sees fail, since it can crash then. The `error` is kept for later.

    After one, what is written stays in memory, so that HDF5 can read it back and close the file.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._file = io.FileIO(stream.fileno(), "r+", closefd=False)
        self._position = self._size = 0
        self._unwritten: list[tuple[int, bytes]] = []
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: WriteableBuffer) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for at, data in self._unwritten:
            if (first := max(at, start)) < (last := min(at + len(data), start + len(view))):
                view[first - start : last - start] = data[first - at : last - at]
        count = max(min(len(view), self._size - start), 0)
        self._position += count
        return count

    def write(self, buffer: ReadableBuffer) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        try:
            self._file.seek(self._position)
            while not self.error and done < len(view):
                done += self._file.write(view[done:])
        except OSError as error:
            self.error = error
        if self.error:
            self._unwritten.append((self._position, bytes(view)))
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self.error = self.error or error
        return self._size


def write_dataset(dataset: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    """Write NetCDF atomically, with a checksum on each variable of floats."""
    floats = [n for n, v in dataset.variables.items() if v.dtype.kind == "f" and v.size and v.ndim]
    large = [n for n in floats if n in dataset.data_vars and dataset[n].size > _SLAB]
    encoding = {name: {"fletcher32": True} for name in floats if name not in large}
    dask = sys.modules.get("dask")  # with a client open, xarray would ask its cluster for a lock
    alone = dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext()
    with replacing(path) as stream, alone:
        np.empty(_HEADROOM, np.uint8)  # short of memory, this raises where HDF5 would crash
        shield = _Shield(stream)
        dataset.drop_vars(large).to_netcdf(shield, engine="h5netcdf", encoding=encoding)
        for name in large:
            with h5netcdf.File(shield, "a") as file:
                _write_by_slabs(file, str(name), dataset[name].variable, shield)
        if shield.error:
            raise shield.error
    return Path(path)


def _write_by_slabs(file: h5netcdf.File, name: str, variable: xr.Variable, shield: _Shield) -> None:
    chunks, room = list[int](), _SLAB
    for length in variable.shape[::-1]:
        chunks.insert(0, min(length, room))
        room //= chunks[0]
    for dimension in variable.sizes.keys() - file.dimensions.keys():
        file.dimensions[dimension] = variable.sizes[dimension]
    options = {"fillvalue": np.nan, "chunks": tuple(chunks), "fletcher32": True}
    stored = file.create_variable(name, variable.dims, variable.dtype, **options)
    stored.attrs.update(variable.attrs)
    for corner in np.ndindex(
        *(-(-n // size) for n, size in zip(variable.shape, chunks, strict=True))
    ):
        if shield.error:
            return
        slab = tuple(
            slice(k * size, (k + 1) * size) for k, size in zip(corner, chunks, strict=True)
        )
        stored[slab] = variable.values[slab]
