"""Options, keyspaces, scopes, and the other features that a dict lacks."""

import errno
import os
import pickle
import time
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pytest

import remixdb

HOUR = timedelta(hours=1)


def numbered(count, value=b"value"):
    return [(b"%06d" % number, value) for number in range(count)]


def test_a_path_is_text_bytes_or_a_path(tmp_path):
    name = os.fsencode(tmp_path) + b"/not-utf-8-\xff"
    for number, path in enumerate([name, os.fsdecode(name), Path(os.fsdecode(name))]):
        with remixdb.open(path) as db:
            assert len(db) == number
            db[str(number)] = ""


@pytest.mark.parametrize(
    "url",
    [Path("s3://bucket/a"), "S3://bucket", "s3//bucket", "https:/host", "gs://me:secret@bucket"],
)
def test_a_mistyped_url_makes_no_folder(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(remixdb.InvalidArgumentError, match="s3://BUCKET") as caught:
        remixdb.open(url)
    assert "secret" not in str(caught.value)
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("map_size", 1, TypeError),
        ("read_only", "yes", TypeError),
        ("sync_interval", 1, TypeError),
        ("timeout", 1, TypeError),
        ("cache_bytes", -1, remixdb.InvalidArgumentError),
        ("memtable_bytes", 1, remixdb.InvalidArgumentError),
        ("durability", "fast", remixdb.InvalidArgumentError),
        ("compression", "gzip", remixdb.InvalidArgumentError),
        ("time_to_live", -HOUR, remixdb.InvalidArgumentError),
    ],
)
def test_a_bad_option_is_named_and_makes_no_store(path, name, value, error):
    with pytest.raises(error, match=name):
        remixdb.open(path, **{name: value})
    assert not path.exists()


def test_every_typed_option_is_known(path):
    for name in remixdb.Options.__annotations__:
        with pytest.raises(TypeError, match=f"invalid option `{name}`"):
            remixdb.open(path, **{name: object()})


def test_an_opening_that_is_refused_frees_the_lock(path):
    with pytest.raises(remixdb.InvalidArgumentError, match="block_bytes") as caught:
        remixdb.open(path, block_bytes=1)
    remixdb.open(path).close()
    assert isinstance(caught.value, ValueError)


def test_failures_to_open_have_their_own_exceptions(db, path, tmp_path):
    with pytest.raises(remixdb.LockedError):
        remixdb.open(path)
    with pytest.raises(remixdb.NotAStoreError):
        remixdb.open(tmp_path / "absent", create=False)
    with pytest.raises(remixdb.StorageError) as caught:
        remixdb.open(tmp_path / ("long" * 100))
    assert isinstance(caught.value, OSError)
    assert pickle.loads(pickle.dumps(caught.value)).errno == errno.ENAMETOOLONG


def test_damage_is_an_error_after_the_good_pairs_and_never_an_end(path):
    pairs = numbered(5000, b"x" * 100)
    with remixdb.open(path) as db:
        db.ingest(pairs)
    table = max(path.glob("*table*"), key=lambda file: file.stat().st_size)
    stored = bytearray(table.read_bytes())
    stored[len(stored) // 2] ^= 1
    table.write_bytes(stored)
    with remixdb.open(path, read_only=True) as db:
        scan, seen = db.scan(), []
        for _ in range(2):
            with pytest.raises(remixdb.CorruptionError, match=table.name):
                seen.extend(scan)
    assert len(seen) > 2000
    assert seen == pairs[: len(seen)]


@pytest.mark.parametrize("access", ["map", "pread"])
@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
def test_cold_reads_that_must_wait_lose_and_repeat_nothing(path, access, compression):
    pairs = [(key, key * (3000 if key.endswith(b"00") else 20)) for key, _ in numbered(3000)]
    with remixdb.open(path, compression=compression) as db:
        db.ingest(pairs)
        table_bytes = db.stats()["keyspaces"]["default"]["table_bytes"]
        assert (table_bytes < 200_000) == (compression is not None)
    keys = [key for key, _ in pairs]
    reads = [
        (lambda db: list(db.scan()), pairs),
        (lambda db: list(db.scan(reverse=True, skip=7, limit=2000)), pairs[::-1][7:2007]),
        (lambda db: list(db), keys),
        (lambda db: list(db.transaction().scan_keys(reverse=True)), keys[::-1]),
        (lambda db: [(key, db[key]) for key in keys], pairs),
        (lambda db: all(key in db for key in keys), True),
    ]
    for read, expected in reads:
        with remixdb.open(path, access=access, read_only=True) as db:
            assert read(db) == expected


def test_keyspaces_are_apart_and_can_be_dropped(db):
    users = db.keyspace("users")
    users["ada"] = "Lovelace"
    assert (users.name, len(users), len(db)) == ("users", 1, 0)
    assert db.keyspace_names() == ["default", "users"]
    db.drop_keyspace("users")
    for call in [lambda: users["ada"], lambda: db.keyspace("users", create=False)]:
        with pytest.raises(remixdb.NoSuchKeyspaceError, match="users"):
            call()
    with pytest.raises(TypeError, match="read_only"):
        db.keyspace("users", read_only=True)
    assert db.keyspace_names() == ["default"]


def test_an_option_that_is_not_named_stays(db):
    db.keyspace("events", compression="zstd", time_to_live=HOUR)
    events = db.keyspace("events", block_bytes=4096)
    events.ingest(numbered(1000, b"x" * 200))
    assert db.stats()["keyspaces"]["events"]["table_bytes"] < 50_000
    assert events.expiry("000001") is not None
    db.keyspace("events", time_to_live=None)["lasting"] = ""
    assert events.expiry("lasting") is None


@pytest.mark.parametrize("begin", ["batch", "transaction"])
def test_a_scope_spans_keyspaces_and_is_all_or_nothing(db, tmp_path, begin):
    users = db.keyspace("users")

    def write(last_key):
        with getattr(users, begin)(durability="sync") as scope:
            scope["ada"] = "Lovelace"
            scope.keyspace(db)["count"] = "1"
            assert not users
            scope.keyspace("default")[last_key] = ""

    with pytest.raises(TypeError):
        write(None)
    with pytest.raises(remixdb.InvalidArgumentError):
        write(b"x" * 70_000)
    assert (len(users), len(db)) == (0, 0)
    write("last")
    assert (len(users), len(db)) == (1, 2)
    with (
        remixdb.open(tmp_path / "other") as other,
        pytest.raises(remixdb.InvalidArgumentError, match="another store"),
    ):
        getattr(db, begin)().keyspace(other)


@pytest.mark.parametrize("begin", ["batch", "transaction"])
def test_a_scope_takes_its_own_durability(path, begin):
    with remixdb.open(path, durability="buffered", sync_interval=HOUR) as db:
        for durability, is_written in [(None, False), ("os", True)]:
            with getattr(db, begin)(durability=durability) as scope:
                scope["pear"] = "green"
            with remixdb.open(path, read_only=True) as reader:
                assert bool(reader) == is_written


@pytest.mark.parametrize("end", ["commit", "rollback"])
@pytest.mark.parametrize("begin", ["batch", "transaction"])
def test_a_scope_that_has_ended_takes_no_write(db, begin, end):
    with getattr(db, begin)() as scope:
        scope["pear"] = "green"
        getattr(scope, end)()
    for call in [lambda: scope.put("fig", ""), scope.commit]:
        with pytest.raises(remixdb.ClosedError, match=begin):
            call()
    assert len(db) == (end == "commit")


def test_a_snapshot_keeps_its_moment_until_it_is_closed(db):
    users = db.keyspace("users")
    users["ada"] = "Byron"
    with db.snapshot() as snapshot:
        users["ada"] = "Lovelace"
        before = snapshot.keyspace(users)
        scan = before.scan()
        assert db.stats()["snapshots"] == 1
    assert db.stats()["snapshots"] == 0
    assert list(scan) == [(b"ada", b"Byron")]
    with pytest.raises(remixdb.ClosedError, match="snapshot"):
        before["ada"]


def test_a_transaction_conflicts_over_just_what_it_has_read(db):
    db.update(a="", b="", c="")
    for written, conflicts in [("b", False), ("a", True)]:
        transaction = db.transaction()
        transaction["z"] = next(iter(transaction)) + written.encode()
        db[written] = "changed"
        if conflicts:
            with pytest.raises(remixdb.ConflictError):
                transaction.commit()
        else:
            transaction.commit()
        assert db["z"] == b"ab"


def test_transact_runs_again_after_a_conflict(db):
    seen = []

    def body(transaction):
        seen.append(transaction.get("owner"))
        db.setdefault("owner", "another")
        transaction["seen"] = str(len(seen))
        return len(seen)

    assert db.transact(body) == 2
    assert (seen, db["seen"]) == ([None, b"another"], b"2")


@pytest.mark.parametrize(
    ("operator", "operands", "merged"),
    [
        ("sum", [5, -7, (1).to_bytes(8, "little")], b"\xff" * 8),
        ("append", ["a", "c", "b"], b"acb"),
        ("min-bytes", ["b", "a", "c"], b"a"),
        ("max-bytes", ["b", "c", "a"], b"c"),
    ],
)
def test_merges(db, operator, operands, merged):
    keyspace = db.keyspace("merged", merge_operator=operator)
    keyspace.merge("key", operands[0])
    with keyspace.batch() as batch:
        batch.merge("key", operands[1])
    keyspace.transact(lambda transaction: transaction.merge("key", operands[2]))
    with pytest.raises(OverflowError if operator == "sum" else TypeError):
        keyspace.merge("key", 1 << 63)
    assert keyspace["key"] == merged


def test_expiry(db):
    tomorrow = datetime.now(timezone(5 * HOUR)) + 24 * HOUR
    db.put("fresh", "", expires=tomorrow)
    with db.batch() as batch:
        batch.put("hour", "", expires=HOUR)
    db.transact(lambda it: it.put("brief", "", expires=timedelta(milliseconds=20)))
    for past in [-HOUR, timedelta.min, datetime(1900, 1, 1, tzinfo=UTC)]:
        db["sour"] = ""
        db.put("sour", "", expires=past)
        assert "sour" not in db
    time.sleep(0.03)
    assert list(db) == [b"fresh", b"hour"]
    assert db.expiry("fresh") == tomorrow
    assert HOUR / 2 < db.expiry("hour") - datetime.now(UTC) < HOUR


@pytest.mark.parametrize(
    ("expires", "error"),
    [
        (datetime(2100, 1, 1), remixdb.InvalidArgumentError),
        (timedelta.max, remixdb.InvalidArgumentError),
        (datetime.max.replace(tzinfo=UTC), remixdb.InvalidArgumentError),
        (60, TypeError),
    ],
)
def test_a_bad_expiry_writes_nothing(db, expires, error):
    with pytest.raises(error):
        db.put("pear", "", expires=expires)
    assert not db


def test_an_ingest_copies_each_pair_as_it_comes(db):
    def pairs():
        key = bytearray(4)
        for number in range(40_000):
            key[:] = number.to_bytes(4)
            yield key, key

    db.ingest(pairs())
    assert list(db.values()) == [number.to_bytes(4) for number in range(40_000)]


def test_an_ingest_that_fails_leaves_nothing(db, path):
    def failing():
        yield from numbered(3000, b"x" * 1000)
        raise RuntimeError("the source failed")

    with pytest.raises(RuntimeError):
        db.ingest(failing())
    with pytest.raises(remixdb.InvalidArgumentError, match="key number 3"):
        db.ingest([("a", ""), ("c", ""), ("b", "")])
    assert not db
    db.close()
    assert list(path.glob("*table*")) == []


def test_a_follower_moves_on_when_it_is_refreshed(db, path):
    with (
        remixdb.open(path, read_only=True) as manual,
        remixdb.open(path, read_only=True, refresh_interval=timedelta(milliseconds=5)) as timed,
    ):
        db["pear"] = "green"
        deadline = time.monotonic() + 30
        while not timed and time.monotonic() < deadline:
            time.sleep(0.005)
        assert (len(timed), len(manual)) == (1, 0)
        manual.refresh()
        assert manual == db
        assert manual.health() == ("read-only", None)
        assert isinstance(manual.stats()["follower_lag"], timedelta)
        for write in [manual.clear, manual.popitem, lambda: manual.ingest({"a": ""})]:
            with pytest.raises(remixdb.ReadOnlyError):
                write()


def test_backups_and_checkpoints(db, tmp_path):
    backups = remixdb.Backups(tmp_path / "backups")
    db["pear"] = "green"
    monday = backups.add(db)
    db["pear"] = "ripe"
    tuesday = backups.add(db)
    assert [backup.id for backup in backups.list()] == [monday, tuesday]
    assert abs(backups.list()[0].time - datetime.now(UTC)) < HOUR
    backups.restore(monday, tmp_path / "restored")
    db.checkpoint(tmp_path / "copy")
    for name, value in [("restored", b"green"), ("copy", b"ripe")]:
        with remixdb.open(tmp_path / name) as copy:
            assert copy == {b"pear": value}
    assert backups.keep_last(1).backups == 1
    with pytest.raises(remixdb.Error):
        backups.restore(monday, tmp_path / "pruned")


def test_health_gives_the_cause_of_a_failure(path):
    db = remixdb.open(path)
    assert db.health() == ("writing", None)
    db["pear"] = "green"
    for file in path.iterdir():
        file.unlink()
    with pytest.raises(remixdb.StorageError):
        db.sync()
    state, cause = db.health()
    assert (state, type(cause)) == ("failed", remixdb.StorageError)
    with pytest.raises(remixdb.StorageError):
        db.close()
    assert db.closed


def test_a_closed_store_raises_from_every_handle(db, path, tmp_path):
    db.update(numbered(10))
    users, snapshot, transaction = db.keyspace("users"), db.snapshot(), db.transaction()
    batch, begun, new = db.batch(), db.scan(), iter(db)
    next(begun)
    db.close()
    db.close()
    calls = [db.sync, db.stats, db.flush, db.compact, db.refresh, db.keyspace_names]
    calls += [db.snapshot, db.batch, db.transaction, batch.commit, transaction.commit]
    calls += [begun.__next__, new.__next__, lambda: batch.put("a", ""), lambda: db.keyspace("a")]
    calls += [lambda: db.ingest({}), lambda: remixdb.Backups(tmp_path / "backups").add(db)]
    for view in [db, users, snapshot, transaction]:
        calls += [view.__len__, view.__bool__, view.scan, lambda view=view: view.get("a")]
    for view in [db, users, transaction]:
        calls += [view.clear, view.popitem, lambda view=view: view.put("a", "")]
    for call in calls:
        with pytest.raises(remixdb.ClosedError):
            call()
    with remixdb.open(path) as again:
        assert len(again) == 10


def test_the_last_handle_closes_the_store(path):
    remixdb.open(path, durability="buffered").update(numbered(10))
    scan = remixdb.open(path).scan()
    with pytest.raises(remixdb.LockedError):
        remixdb.open(path)
    assert list(scan) == numbered(10)
    del scan
    remixdb.open(path).close()
