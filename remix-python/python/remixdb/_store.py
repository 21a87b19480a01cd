"""A store and its keyspaces."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, Unpack

from remixdb import _exit, _native
from remixdb._mapping import MutableView, pairs_of
from remixdb._scopes import Batch, Snapshot, Transaction
from remixdb._types import Data, Durability, KeyspaceOptions, Location, Options, Pairs
from remixdb.errors import ConflictError, Error

T = TypeVar("T")


def open(path: Location, **options: Unpack[Options]) -> Db:
    """Open the store in a folder or under `s3://bucket/prefix`, and create it if it is absent.

    `Options` lists the options. S3's server and credentials come from the `AWS_*` variables.
    """
    _exit.watch_multiprocessing()
    return Db(_native.open(os.fsdecode(path), options))


class Health(NamedTuple):
    """A store's state, and the failure that caused it, if one did."""

    state: str
    cause: Error | None


class Keyspace(MutableView):
    """One ordered map of a store, from bytes to bytes. Threads may share it."""

    __slots__ = ()

    def update(self, pairs: Pairs = (), /, **more: Data) -> None:
        """Put the pairs of a mapping or an iterable, as one batch."""
        with self.batch() as batch:
            for key, value in pairs_of(pairs, more):
                batch[key] = value

    def ingest(self, pairs: Pairs) -> None:
        """Load pairs whose keys ascend straight into tables, in bounded memory.

        All of them show at once, and durably. After an exception, none does.
        """
        ingest = _native.Ingest(self._target)
        try:
            for key, value in pairs_of(pairs):
                ingest.put(key, value)
            ingest.commit()
        finally:
            ingest.discard()

    def batch(self, *, durability: Durability | None = None) -> Batch:
        """Begin a batch, on this keyspace."""
        return Batch._of(self._target, durability)

    def snapshot(self) -> Snapshot:
        """Take a snapshot, on this keyspace."""
        return Snapshot(self._target.snapshot())

    def transaction(self, *, durability: Durability | None = None) -> Transaction:
        """Begin a transaction, on this keyspace."""
        return Transaction._of(self._target.transaction(), durability)

    def transact(
        self, body: Callable[[Transaction], T], *, durability: Durability | None = None
    ) -> T:
        """Call `body` in a transaction until that commits with no conflict, and return its result.

        So `body` should have no other effects. If it raises, nothing is written.
        """
        while True:
            with self.transaction(durability=durability) as transaction:
                result = body(transaction)
                if transaction._target.has_ended():
                    return result
                try:
                    transaction.commit()
                except ConflictError:
                    continue
                return result

    def compact(
        self, start: Data | None = None, stop: Data | None = None, *, prefix: Data | None = None
    ) -> None:
        """Flush, and rewrite a range with the present options and with no dead or expired pairs."""
        self._target.compact(start, stop, prefix)

    def sync(self) -> None:
        """Make all earlier writes, to every keyspace, survive a power cut."""
        self._target.sync()


class Db(Keyspace):
    """An open store, which is also its keyspace named "default". A `with` block closes it."""

    __slots__ = ()

    def keyspace(
        self, name: str, *, create: bool = True, **options: Unpack[KeyspaceOptions]
    ) -> Keyspace:
        """Return the keyspace of this name, and store any options that are given."""
        if not create:
            self._target.existing_keyspace(name)
        return Keyspace(self._target.open_keyspace(name, options))

    def keyspace_names(self) -> list[str]:
        """Return the names of all keyspaces, in order of creation."""
        return self._target.keyspace_names()

    def drop_keyspace(self, name: str) -> None:
        """Delete a keyspace and all its data."""
        self._target.drop_keyspace(name)

    def refresh(self) -> None:
        """Move a read-only store on to all that its writer has made durable."""
        self._target.refresh()

    def flush(self) -> None:
        """Move all earlier writes from memory into tables. They are durable without it."""
        self._target.flush()

    def checkpoint(self, path: Location) -> None:
        """Make an independent copy of the store, in a new folder or under an `s3://` URL."""
        self._target.checkpoint(os.fsdecode(path))

    def stats(self) -> dict[str, Any]:
        """Return sizes, and counts of the work done since the opening. It reads no file."""
        return self._target.stats()

    def health(self) -> Health:
        """Return whether the store takes writes, and whether its background work is failing."""
        return Health(*self._target.health())

    @property
    def closed(self) -> bool:
        """Whether the store is closed, or belongs to a parent process."""
        return not self._target.is_open()

    def close(self) -> None:
        """Sync and close the store, and free its lock. A second call does nothing.

        Its keyspaces, snapshots, transactions and iterators then raise `ClosedError`.
        """
        self._target.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
