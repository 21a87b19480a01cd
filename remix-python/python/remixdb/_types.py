"""The types of arguments."""

import os
import sys
from collections.abc import Iterable
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict, runtime_checkable

if sys.version_info >= (3, 12):
    from collections.abc import Buffer
elif TYPE_CHECKING:
    from typing_extensions import Buffer
else:
    Buffer = bytes | bytearray | memoryview

Data: TypeAlias = Buffer | str
Durability: TypeAlias = Literal["buffered", "os", "sync"]
Location: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]


@runtime_checkable
class Keyed(Protocol):
    """What `dict.update` takes for a mapping."""

    def keys(self) -> Iterable[Any]: ...
    def __getitem__(self, key: Any, /) -> Data: ...  # noqa: ANN401 - any kind of `Data`


Pairs: TypeAlias = Keyed | Iterable[tuple[Data, Data]]


class KeyspaceOptions(TypedDict, total=False):
    """The options of a keyspace. They are stored, and each stays until it is given again."""

    compression: Literal["lz4", "zstd"] | None
    compression_level: int
    block_bytes: int
    large_value_bytes: int
    merge_operator: Literal["sum", "min-bytes", "max-bytes", "append"]
    time_to_live: timedelta | None


class Options(KeyspaceOptions, total=False):
    """The options of `open`: those of the store, and those of its default keyspace."""

    read_only: bool
    create: bool
    durability: Durability
    memtable_bytes: int
    table_bytes: int
    cache_bytes: int
    access: Literal["map", "pread"]
    background_threads: int
    sync_interval: timedelta
    refresh_interval: timedelta | None
    take_over: bool
    upload_interval: timedelta
    grace_period: timedelta | None
    disk_cache: str | os.PathLike[str] | None
    disk_cache_bytes: int
    index_bytes: int
    timeout: timedelta
    patience: timedelta
