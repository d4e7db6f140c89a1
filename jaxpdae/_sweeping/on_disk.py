"""Results that stay in a sweep's folder, and are read only when they are asked for."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._runs.machine import free_memory
from .folder import Folder

_SHARE_OF_MEMORY = 0.25


def stays_on_disk(count: int, shapes: Any) -> bool:
    """`shapes` are those of one member's results."""
    each = sum(math.prod(a.shape) * np.dtype(a.dtype).itemsize for a in shapes)
    return count * each > _SHARE_OF_MEMORY * free_memory()


@dataclass(frozen=True, eq=False)
class OnDisk:
    """One result with a row for each member. Indexing it, or `np.asarray`, reads what is needed."""

    folder: Folder
    name: str
    chunk: int
    shape: tuple[int, ...]
    dtype: Any
    entry: int | None = None  # of the stored array's last axis, if this is only that

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def of_field(self, j: int) -> "OnDisk":
        return replace(self, shape=self.shape[:-1], entry=j)

    def rows(self, members: np.ndarray, within: tuple[Any, ...]) -> np.ndarray:
        """Return these members, each indexed by `within`. Those that were not run are NaN."""
        blank = np.broadcast_to(np.zeros((), self.dtype), self.shape[1:])[within]
        found = np.full(
            (members.size, *blank.shape), np.nan if blank.dtype.kind == "f" else 0, self.dtype
        )
        chunks, places = np.divmod(members.ravel(), self.chunk)
        for k in np.unique(chunks).tolist():
            if stored := self.folder.read(k, [self.name]):
                values = (
                    stored[self.name] if self.entry is None else stored[self.name][..., self.entry]
                )
                found[chunks == k] = values[places[chunks == k]][(slice(None), *within)]
        return found.reshape(members.shape + blank.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.variable(("member",), self.shape[:1])[index].values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def variable(self, dims: tuple[str, ...], lengths: tuple[int, ...]) -> Any:
        """Return it for xarray, with the members spread over leading axes of these lengths."""
        import xarray
        from xarray.core import indexing

        def read(key: tuple[Any, ...]) -> np.ndarray:
            numbers = np.arange(len(self)).reshape(lengths)[key[: len(lengths)]]
            return self.rows(np.asarray(numbers), key[len(lengths) :])

        class Backend(xarray.backends.BackendArray):
            shape, dtype = (*lengths, *self.shape[1:]), np.dtype(self.dtype)

            def __getitem__(self, key: Any) -> Any:
                return indexing.explicit_indexing_adapter(
                    key, self.shape, indexing.IndexingSupport.BASIC, read
                )

        dims += tuple(f"axis {k}" for k in range(len(dims), len(Backend.shape)))
        return xarray.Variable(dims, indexing.LazilyIndexedArray(Backend()))
