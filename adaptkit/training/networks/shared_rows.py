"""Arrays too large for memory, which the processes fill together and can all read."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from adaptkit import processes
from adaptkit.errors import InputError

# A row's place is its number in its file, with the writer's rank above so many bits.
_RANK_SHIFT = 40


class Shards:
    """Every process's rows. Index it by places ``(B, T)``, each ``T`` from one ``append``."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self._parts = parts

    def __getitem__(self, places: np.ndarray) -> np.ndarray:
        ranks, rows = np.divmod(places, 1 << _RANK_SHIFT)
        return np.stack([self._parts[r[0]][own] for r, own in zip(ranks, rows, strict=True)])


class SharedRows:
    """Each process appends to a temporary file of its own.

    Args:
        folder: Where several processes keep their files. Without one, they must share a machine.
        dtype, shape: Of a row.
    """

    def __init__(self, folder: Path | None, dtype: type, shape: tuple[int, ...] = ()) -> None:
        self._dtype, self._shape, self._count = dtype, shape, 0
        alone = processes.count() == 1
        self._file = tempfile.TemporaryFile() if alone else tempfile.NamedTemporaryFile(dir=folder)  # noqa: SIM115

    def __del__(self) -> None:
        self._file.close()

    def append(self, rows: np.ndarray) -> int:
        """Gives the first one's place."""
        self._file.write(np.asarray(rows, self._dtype).tobytes())
        self._count += len(rows)
        return (processes.rank() << _RANK_SHIFT) + self._count - len(rows)

    def publish(self) -> np.ndarray | Shards:
        """All the rows so far. Every process must call this."""
        self._file.flush()
        parts = []
        for rank, (name, count) in enumerate(processes.from_all((self._file.name, self._count))):
            if rank != processes.rank() and not Path(name).exists():
                raise InputError(f"{name} is out of reach. Give an out= that all machines share.")
            source, shape = self._file if rank == processes.rank() else name, (count, *self._shape)
            # A process may have no share of a small corpus, and an empty file cannot be mapped.
            empty: np.ndarray = np.zeros((0, *self._shape), self._dtype)
            parts.append(np.memmap(source, self._dtype, "r", shape=shape) if count else empty)
        self._file.seek(0, 2)
        processes.wait_for_all()
        return parts[0] if len(parts) == 1 else Shards(parts)
