"""The exceptions of RemixDB.

A missing key is Python's own `KeyError`, and an argument of the wrong type its `TypeError`.
"""


class Error(Exception):
    """The base of all the others."""


class ClosedError(Error, ValueError):
    """The store is closed, or the snapshot, transaction or batch has ended."""


class ConflictError(Error):
    """Another write changed what the transaction had read. Run it again."""


class CorruptionError(Error):
    """A stored file is not as it was written."""


class FencedError(Error):
    """Another writer has taken over the store in its bucket."""


class ForkedError(Error):
    """The store was opened by a parent of this process. Open it anew."""


class InvalidArgumentError(Error, ValueError):
    """An option or an argument is out of range, too large, or out of order."""


class LockedError(Error):
    """Another writer has the store, or the folder of backups."""


class NoSuchKeyspaceError(Error, LookupError):
    """The keyspace has been dropped, or never existed."""


class NotAStoreError(Error):
    """The place holds no store, or holds other files where one was to be made."""


class ReadOnlyError(Error):
    """The store was opened read-only."""


class StorageError(Error, OSError):
    """The disk or the object store failed. `errno` is set if the system gave one."""
