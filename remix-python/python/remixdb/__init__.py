"""RemixDB: an ordered dict that lives on disk or S3.

    with remixdb.open("fruit") as db:
        db["pear"] = "green"
        print(list(db.scan(prefix="pe")))

Keys and values are bytes. A `str` is taken as UTF-8, and any other buffer is copied.
"""

from remixdb._backups import Backup, Backups, Pruned
from remixdb._mapping import MutableView, View
from remixdb._native import __version__
from remixdb._scopes import Batch, Snapshot, Transaction
from remixdb._store import Db, Health, Keyspace, open
from remixdb._types import Data, Durability, KeyspaceOptions, Options
from remixdb.errors import (
    ClosedError,
    ConflictError,
    CorruptionError,
    Error,
    FencedError,
    ForkedError,
    InvalidArgumentError,
    LockedError,
    NoSuchKeyspaceError,
    NotAStoreError,
    ReadOnlyError,
    StorageError,
)

__all__ = [
    "Backup",
    "Backups",
    "Batch",
    "ClosedError",
    "ConflictError",
    "CorruptionError",
    "Data",
    "Db",
    "Durability",
    "Error",
    "FencedError",
    "ForkedError",
    "Health",
    "InvalidArgumentError",
    "Keyspace",
    "KeyspaceOptions",
    "LockedError",
    "MutableView",
    "NoSuchKeyspaceError",
    "NotAStoreError",
    "Options",
    "Pruned",
    "ReadOnlyError",
    "Snapshot",
    "StorageError",
    "Transaction",
    "View",
    "__version__",
    "open",
]
