"""Incremental backups."""

import os
from datetime import datetime
from typing import NamedTuple

from remixdb import _native
from remixdb._store import Db
from remixdb._types import Location


class Backup(NamedTuple):
    """One backup: its moment, its size, and how much of that it had to copy."""

    id: int
    time: datetime
    bytes: int
    copied_bytes: int


class Pruned(NamedTuple):
    """How many backups and bytes were deleted."""

    backups: int
    bytes: int


class Backups:
    """The backups in a folder or under an `s3://` URL, which may be absent or empty."""

    def __init__(self, path: Location) -> None:
        self._backups = _native.Backups(os.fsdecode(path))

    def add(self, db: Db) -> int:
        """Back up the whole store while writes go on, and return the backup's id."""
        if not isinstance(db, Db):
            raise TypeError(f"expected an open store, not {type(db).__name__}")
        return self._backups.add(db._target)

    def list(self) -> list[Backup]:
        """Return the backups, the oldest first."""
        return [Backup(*fields) for fields in self._backups.list()]

    def restore(self, id: int, path: Location) -> None:
        """Make an independent store of a backup, in a new folder or under an `s3://` URL."""
        self._backups.restore(id, os.fsdecode(path))

    def keep_last(self, count: int) -> Pruned:
        """Delete all but the newest `count` backups, which must be at least one."""
        return Pruned(*self._backups.keep_last(count))
