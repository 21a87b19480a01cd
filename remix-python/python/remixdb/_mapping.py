"""The mapping protocols. The mixins of `collections.abc` would be slow here, or not atomic."""

from __future__ import annotations

from collections.abc import (
    ItemsView,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    MutableMapping,
    ValuesView,
)
from operator import itemgetter
from typing import TypeVar, overload

from remixdb import _native
from remixdb._types import Data, Keyed, Pairs

T = TypeVar("T")
_MISSING = object()


class View(_native.Reader, Mapping[bytes, bytes]):
    """A keyspace to read, in key order: the present, a snapshot, or the inside of a transaction."""

    __slots__ = ()

    @property
    def name(self) -> str:
        """The name of the keyspace."""
        return self._target.name

    def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        """Return the value of each key, or None, all at one moment. The reads overlap."""
        if isinstance(keys, str | bytes):
            raise TypeError("expected an iterable of keys, not one key")
        return self._get_many(list(keys))

    def keys(self) -> Keys:
        """Return a view of the keys."""
        return Keys(self)

    def values(self) -> Values:
        """Return a view of the values, in the order of their keys."""
        return Values(self)

    def items(self) -> Items:
        """Return a view of the pairs."""
        return Items(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        return self is other or (
            len(self) == len(other) and all(other.get(key) == value for key, value in self.scan())
        )

    def __repr__(self) -> str:
        return f"<remixdb.{type(self).__name__} {self.name!r}>"


class MutableView(_native.Writer, View, MutableMapping[bytes, bytes]):
    """A keyspace to read and write: the present, or the inside of a transaction."""

    __slots__ = ()

    @overload
    def pop(self, key: Data, /) -> bytes: ...
    @overload
    def pop(self, key: Data, /, default: T) -> bytes | T: ...
    def pop(self, key: Data, /, default: object = _MISSING) -> object:
        """Delete `key` and return its value, atomically; or else `default`, if that is given."""
        value = self._take(key)
        if value is None and default is _MISSING:
            raise KeyError(key)
        return default if value is None else value

    def popitem(self) -> tuple[bytes, bytes]:
        """Delete the pair with the greatest key and return it, atomically."""
        pair = self.pop_last()
        if pair is None:
            raise KeyError("popitem(): the keyspace is empty")
        return pair

    def update(self, pairs: Pairs = (), /, **more: Data) -> None:
        """Put the pairs of a mapping or an iterable."""
        for key, value in pairs_of(pairs, more):
            self[key] = value


class Keys(KeysView[bytes]):
    """The keys of a keyspace."""

    __slots__ = ()
    _mapping: View

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._mapping)

    def __reversed__(self) -> Iterator[bytes]:
        return reversed(self._mapping)


class Values(ValuesView[bytes]):
    """The values of a keyspace. Each iteration is one scan, of one moment."""

    __slots__ = ()
    _mapping: View

    def __iter__(self) -> Iterator[bytes]:
        return map(itemgetter(1), self._mapping.scan())

    def __reversed__(self) -> Iterator[bytes]:
        return map(itemgetter(1), self._mapping.scan(reverse=True))

    def __contains__(self, value: object) -> bool:
        return any(found == value for found in self)


class Items(ItemsView[bytes, bytes]):
    """The pairs of a keyspace. Each iteration is one scan, of one moment."""

    __slots__ = ()
    _mapping: View

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return self._mapping.scan()

    def __reversed__(self) -> Iterator[tuple[bytes, bytes]]:
        return self._mapping.scan(reverse=True)


def pairs_of(*sources: Pairs) -> Iterator[tuple[Data, Data]]:
    """Iterate over mappings and iterables of pairs, as `dict.update` reads them."""
    for source in sources:
        if isinstance(source, Mapping):
            yield from source.items()
        elif isinstance(source, Keyed):
            yield from ((key, source[key]) for key in source.keys())  # noqa: SIM118
        else:
            yield from source
