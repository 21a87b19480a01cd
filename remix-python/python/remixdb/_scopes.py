"""Snapshots, transactions and batches. Each begins on one keyspace, and can reach the others."""

from typing import Self

from remixdb import _native
from remixdb._mapping import MutableView, View
from remixdb._types import Durability


class Snapshot(View):
    """The whole store as it was at one moment. It holds memory and files until it is closed."""

    __slots__ = ()

    def keyspace(self, keyspace: View | str) -> "Snapshot":
        """Return the same snapshot, on another keyspace."""
        return Snapshot(_moved(self._target, keyspace))

    def close(self) -> None:
        """End it, on all keyspaces. Its iterators keep their moment."""
        self._target.discard()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Transaction(MutableView):
    """Reads and writes that take effect as if nothing else ran beside them.

    It reads a snapshot with its own writes on top, and takes no lock. A `with` block commits it,
    or rolls it back after an exception.
    """

    __slots__ = ("_durability",)
    _durability: Durability | None

    @classmethod
    def _of(cls, target: _native.Target, durability: Durability | None) -> Self:
        transaction = cls(target)
        transaction._durability = durability
        return transaction

    def keyspace(self, keyspace: View | str) -> "Transaction":
        """Return the same transaction, on another keyspace."""
        return self._of(_moved(self._target, keyspace), self._durability)

    def commit(self) -> None:
        """End it, and apply its writes; or raise `ConflictError` if what it read has changed."""
        self._target.commit(self._durability)

    def rollback(self) -> None:
        """End it, and write nothing."""
        self._target.discard()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is not None:
            self.rollback()
        elif not self._target.has_ended():
            self.commit()


class Batch(_native.Batch):
    """Writes that take effect in order, and all at once. It reads nothing, and never conflicts.

    A `with` block commits it, or rolls it back after an exception.
    """

    __slots__ = ("_durability",)
    _durability: Durability | None

    @classmethod
    def _of(
        cls, target: _native.Target, durability: Durability | None, sharing: Self | None = None
    ) -> Self:
        batch = cls(target, sharing)
        batch._durability = durability
        return batch

    def keyspace(self, keyspace: View | str) -> "Batch":
        """Return the same batch, on another keyspace."""
        return self._of(_moved(self._target, keyspace), self._durability, self)

    def commit(self) -> None:
        """End it, and apply its writes. If any of them is refused, none is applied."""
        self._commit(self._durability)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is not None:
            self.rollback()
        elif not self._has_ended():
            self.commit()


def _moved(target: _native.Target, keyspace: View | str) -> _native.Target:
    if isinstance(keyspace, View):
        return target.on_keyspace_of(keyspace._target)
    return target.existing_keyspace(keyspace)
