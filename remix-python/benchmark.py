"""RemixDB beside lmdb, rocksdict and sqlite3. `docs/python.md` gives the method and the figures."""

import argparse
import gc
import os
import random
import sqlite3
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Protocol, TypeAlias

import lmdb
import rocksdict

import remixdb

Pair: TypeAlias = tuple[bytes, bytes]

KEY_BYTES, VALUE_BYTES = 16, 100
BATCH_PAIRS = 1000
SCAN_PAIRS = 50
# Stores take turns after so many operations, and results are checked between turns.
TURN_PUTS, TURN_GETS, TURN_SCANS = 50_000, 20_000, 200
CACHE_BYTES = 1 << 30


class Store(Protocol):
    """Each write survives the death of the process when it returns, and none waits for a sync."""

    def put(self, pairs: Sequence[Pair]) -> None: ...
    def put_batch(self, pairs: Sequence[Pair]) -> None: ...
    def get(self, keys: Sequence[bytes]) -> Sequence[object]: ...
    def scan(self, starts: Sequence[bytes]) -> Sequence[object]: ...
    def compact(self) -> None: ...
    def close(self) -> None: ...


class Remix:
    def __init__(self, path: Path) -> None:
        self.db = remixdb.open(path)

    def put(self, pairs: Sequence[Pair]) -> None:
        db = self.db
        for key, value in pairs:
            db[key] = value

    def put_batch(self, pairs: Sequence[Pair]) -> None:
        with self.db.batch() as batch:
            for key, value in pairs:
                batch[key] = value

    def get(self, keys: Sequence[bytes]) -> Sequence[object]:
        db = self.db
        return [db[key] for key in keys]

    def scan(self, starts: Sequence[bytes]) -> Sequence[object]:
        scan = self.db.scan
        return [list(scan(start, limit=SCAN_PAIRS)) for start in starts]

    def compact(self) -> None:
        self.db.compact()

    def close(self) -> None:
        self.db.close()


class Lmdb:
    """With a writable map, `putmulti`, and one transaction and cursor for many reads."""

    def __init__(self, path: Path) -> None:
        self.env = lmdb.open(str(path), map_size=4 << 30, sync=False, writemap=True)

    def put(self, pairs: Sequence[Pair]) -> None:
        begin = self.env.begin
        for key, value in pairs:
            with begin(write=True) as transaction:
                transaction.put(key, value)

    def put_batch(self, pairs: Sequence[Pair]) -> None:
        with self.env.begin(write=True) as transaction:
            transaction.cursor().putmulti(pairs)

    def get(self, keys: Sequence[bytes]) -> Sequence[object]:
        with self.env.begin() as transaction:
            get = transaction.get
            return [get(key) for key in keys]

    def scan(self, starts: Sequence[bytes]) -> Sequence[object]:
        with self.env.begin() as transaction:
            cursor = transaction.cursor()
            seek, pairs = cursor.set_range, cursor.iternext
            return [list(islice(pairs(), SCAN_PAIRS)) if seek(start) else [] for start in starts]

    def compact(self) -> None:
        """A B-tree has nothing to merge."""

    def close(self) -> None:
        self.env.close()


class Rocks:
    """In raw mode, with a large memtable, Bloom filters, no compression, and all blocks cached."""

    def __init__(self, path: Path) -> None:
        tables = rocksdict.BlockBasedOptions()
        tables.set_bloom_filter(10, False)
        tables.set_block_cache(rocksdict.Cache(CACHE_BYTES))
        options = rocksdict.Options(raw_mode=True)
        options.set_block_based_table_factory(tables)
        options.set_compression_type(rocksdict.DBCompressionType.none())
        options.set_max_background_jobs(os.cpu_count() or 1)
        options.set_write_buffer_size(256 << 20)
        self.db = rocksdict.Rdict(str(path), options)

    def put(self, pairs: Sequence[Pair]) -> None:
        db = self.db
        for key, value in pairs:
            db[key] = value

    def put_batch(self, pairs: Sequence[Pair]) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        for key, value in pairs:
            batch[key] = value
        self.db.write(batch)

    def get(self, keys: Sequence[bytes]) -> Sequence[object]:
        db = self.db
        return [db[key] for key in keys]

    def scan(self, starts: Sequence[bytes]) -> Sequence[object]:
        items = self.db.items
        return [list(islice(items(from_key=start), SCAN_PAIRS)) for start in starts]

    def compact(self) -> None:
        self.db.flush()
        self.db.compact_range(None, None)

    def close(self) -> None:
        self.db.close()


class Sqlite:
    """With no row ids, a write-ahead log, a memory map, and one transaction for many reads."""

    PUT = "INSERT OR REPLACE INTO pairs VALUES (?, ?)"

    def __init__(self, path: Path) -> None:
        self.db = sqlite3.connect(path, isolation_level=None)
        self.db.executescript(f"""
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = OFF;
            PRAGMA mmap_size = {CACHE_BYTES};
            PRAGMA cache_size = -{CACHE_BYTES >> 10};
            CREATE TABLE pairs (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID;
        """)

    def put(self, pairs: Sequence[Pair]) -> None:
        execute = self.db.cursor().execute
        for pair in pairs:
            execute(self.PUT, pair)

    def put_batch(self, pairs: Sequence[Pair]) -> None:
        with self.db:
            self.db.execute("BEGIN").executemany(self.PUT, pairs)

    def get(self, keys: Sequence[bytes]) -> Sequence[object]:
        query = "SELECT value FROM pairs WHERE key = ?"
        with self.db:
            execute = self.db.execute("BEGIN").execute
            return [execute(query, (key,)).fetchone()[0] for key in keys]

    def scan(self, starts: Sequence[bytes]) -> Sequence[object]:
        query = f"SELECT key, value FROM pairs WHERE key >= ? ORDER BY key LIMIT {SCAN_PAIRS}"
        with self.db:
            execute = self.db.execute("BEGIN").execute
            return [execute(query, (start,)).fetchall() for start in starts]

    def compact(self) -> None:
        self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self.db.close()


STORES: dict[str, Callable[[Path], Store]] = {
    "remixdb": Remix,
    "lmdb": Lmdb,
    "rocksdict": Rocks,
    "sqlite3": Sqlite,
}


class Round:
    """New stores that are loaded and read by turns, with the mean time of each operation."""

    def __init__(self, pairs: list[Pair], names: list[str], chance: random.Random) -> None:
        self.pairs, self.ordered, self.names, self.chance = pairs, sorted(pairs), names, chance
        self.stores: dict[str, Store] = {}
        self.seconds: dict[tuple[str, str], float] = defaultdict(float)
        self.counts: dict[str, int] = defaultdict(int)

    def run(self, folder: Path | None) -> dict[tuple[str, str], float]:
        """Return the microseconds of each operation in each store."""
        for is_batched in [False, True]:
            with tempfile.TemporaryDirectory(dir=folder) as place:
                self.stores = {name: STORES[name](Path(place, name)) for name in self.names}
                self.load(is_batched)
                if is_batched:
                    for store in self.stores.values():
                        store.compact()
                self.read("compacted" if is_batched else "as loaded")
                for store in self.stores.values():
                    store.close()
        return {key: 1e6 * total / self.counts[key[0]] for key, total in self.seconds.items()}

    def load(self, is_batched: bool) -> None:
        for pairs in chunks(self.pairs, TURN_PUTS):
            if is_batched:
                work = partial(put_batches, chunks(pairs, BATCH_PAIRS))
                self.turn(f"put, in batches of {BATCH_PAIRS:,}", len(pairs), work, None)
            else:
                self.turn("put", len(pairs), partial(put, pairs), None)

    def read(self, state: str) -> None:
        # Every pair is read back first, which checks the load and warms the caches.
        for pairs in chunks(self.pairs, TURN_GETS):
            self.gets(None, pairs)
        shuffled = self.chance.sample(self.pairs, len(self.pairs) // 2)
        for pairs in chunks(shuffled, TURN_GETS):
            self.gets(f"get, {state}", pairs)
        for _ in range(max(1, len(self.pairs) // 20 // TURN_SCANS)):
            places = self.chance.choices(range(len(self.pairs)), k=TURN_SCANS)
            starts = [copy(self.ordered[place][0]) for place in places]
            expected = [self.ordered[place : place + SCAN_PAIRS] for place in places]
            self.turn(f"scan of {SCAN_PAIRS}, {state}", TURN_SCANS, partial(scan, starts), expected)

    def gets(self, operation: str | None, pairs: list[Pair]) -> None:
        work = partial(get, [copy(key) for key, _ in pairs])
        self.turn(operation, len(pairs), work, [value for _, value in pairs])

    def turn(
        self, operation: str | None, count: int, work: Callable[[Store], object], expected: object
    ) -> None:
        for name in self.chance.sample(self.names, len(self.names)):
            start = time.perf_counter()
            result = work(self.stores[name])
            seconds = time.perf_counter() - start
            if result != expected:
                raise SystemExit(f"{name} gave a wrong result in {operation or 'a check'}")
            del result
            if operation:
                self.seconds[operation, name] += seconds
        if operation:
            self.counts[operation] += count


def put(pairs: list[Pair], store: Store) -> None:
    store.put(pairs)


def put_batches(batches: list[list[Pair]], store: Store) -> None:
    for batch in batches:
        store.put_batch(batch)


def get(keys: list[bytes], store: Store) -> object:
    return store.get(keys)


def scan(starts: list[bytes], store: Store) -> object:
    return store.scan(starts)


def chunks(pairs: list[Pair], size: int) -> list[list[Pair]]:
    return [pairs[start : start + size] for start in range(0, len(pairs), size)]


def copy(key: bytes) -> bytes:
    """A program's keys are fresh, and not scattered over a large heap."""
    return bytes(memoryview(key))


def report(rounds: list[dict[tuple[str, str], float]], names: list[str]) -> None:
    """Print the median time, and for the other stores the median and range of their ratio."""
    print(f"| µs | {' | '.join(names)} |\n|---|{'--:|' * len(names)}")
    for operation in sorted({operation for operation, _ in rounds[0]}):
        cells = []
        for name in names:
            cell = f"{statistics.median(times[operation, name] for times in rounds):.2f}"
            ratios = [times[operation, name] / times[operation, names[0]] for times in rounds]
            if name != names[0]:
                spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
                cell += f" (**{statistics.median(ratios):.2f}**, {spread})"
            cells.append(cell)
        print(f"| {operation} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--stores", nargs="+", choices=list(STORES), default=list(STORES))
    parser.add_argument("--folder", type=Path, help="by default, the temporary folder")
    arguments = parser.parse_args()

    # The collector would walk the benchmark's own lists, during whichever turn set it off.
    gc.disable()
    chance = random.Random(1)
    pairs = [
        (chance.randbytes(KEY_BYTES), chance.randbytes(VALUE_BYTES)) for _ in range(arguments.pairs)
    ]
    rounds = [
        Round(pairs, arguments.stores, chance).run(arguments.folder)
        for _ in range(arguments.rounds)
    ]
    report(rounds, arguments.stores)


if __name__ == "__main__":
    main()
