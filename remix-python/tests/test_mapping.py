"""The habits of a Python mapping, and the arguments that it takes."""

import array
import copy
import pickle
import shelve
from collections.abc import ItemsView, KeysView, Mapping, MutableMapping

import pytest

import remixdb


def test_it_is_a_mutable_mapping_and_a_snapshot_is_not(db):
    assert isinstance(db, MutableMapping)
    assert isinstance(db.transaction(), MutableMapping)
    snapshot = db.snapshot()
    assert isinstance(snapshot, Mapping)
    assert not isinstance(snapshot, MutableMapping)
    with pytest.raises(TypeError):
        snapshot["pear"] = "green"
    with pytest.raises(TypeError):
        hash(db)


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("pêche", "pêche".encode()),
        (b"", b""),
        (bytearray(b"abc"), b"abc"),
        (memoryview(b"abcdef")[::2], b"ace"),
        (memoryview(b"abc")[::-1], b"cba"),
        (memoryview(b"abcdef").cast("B", (2, 3)), b"abcdef"),
        (array.array("H", [0x0101, 0x0202]), b"\1\1\2\2"),
        (type("Subclass", (bytes,), {})(b"abc"), b"abc"),
    ],
)
def test_text_and_any_buffer_are_keys_and_values(db, given, stored):
    db[given] = given
    assert list(db.items()) == [(stored, stored)]
    assert type(db[given]) is bytes
    assert db.count(prefix=given) == 1


@pytest.mark.parametrize("wrong", [3, None, 1.5, [1, 2], ("a",)])
def test_other_types_are_refused_by_name(db, wrong):
    calls = [
        lambda: db[wrong],
        lambda: wrong in db,
        lambda: db.get(wrong),
        lambda: db.get_many([wrong]),
        lambda: db.pop(wrong, None),
        lambda: db.__delitem__(wrong),
        lambda: db.put(wrong, "value"),
        lambda: db.put("key", wrong),
        lambda: db.setdefault("key", wrong),
        lambda: db.update({"key": wrong}),
        lambda: db.ingest([("key", wrong)]),
    ]
    for call in calls:
        with pytest.raises(TypeError, match=f"not {type(wrong).__name__}"):
            call()
    assert not db


def test_text_with_no_utf8_is_refused(db):
    with pytest.raises(UnicodeEncodeError):
        db["\ud800"] = "value"


def test_a_missing_key_is_named_as_it_was_given(db):
    for key in ["fig", b"fig", b"x" * 70_000]:
        for call in [db.__getitem__, db.__delitem__, db.pop]:
            with pytest.raises(KeyError) as caught:
                call(key)
            assert caught.value.args == (key,)
    assert db.get("fig", 7) == db.pop("fig", 7) == 7
    with pytest.raises(KeyError):
        db.popitem()


def test_a_key_over_the_limit_is_refused(db):
    with pytest.raises(remixdb.InvalidArgumentError, match="65535"):
        db[b"x" * 65_536] = b""


def test_views_are_live_and_reversible_sets(db):
    keys, values, items = db.keys(), db.values(), db.items()
    db.update({"b": "2"}, a="1")
    assert isinstance(keys, KeysView)
    assert isinstance(items, ItemsView)
    assert keys & {b"a", b"z"} == {b"a"}
    assert (b"a", b"1") in items
    assert b"2" in values
    assert b"3" not in values
    assert [list(reversed(view)) for view in (keys, values, items)] == [
        [b"b", b"a"],
        [b"2", b"1"],
        [(b"b", b"2"), (b"a", b"1")],
    ]


def test_equality_is_that_of_a_dict(db):
    db.update(a="1", b="2")
    assert db == {b"a": b"1", b"b": b"2"} == db.snapshot()
    assert db == db.snapshot()
    for other in [{b"a": b"1"}, {b"a": b"1", b"b": b"3"}, {b"a": b"1", b"c": b"2"}, [b"a", b"b"]]:
        assert db != other


def test_writes_during_an_iteration_do_not_show_in_it(db):
    pairs = {b"%04d" % number: b"old" for number in range(1000)}
    db.update(pairs)
    seen = {}
    for key, value in db.items():
        db.clear()
        seen[key] = value
    assert seen == pairs
    assert not db


def test_an_update_that_fails_writes_nothing(db):
    with pytest.raises(ValueError, match="unpack"):
        db.update([("a", "1"), ("b",)])
    assert not db


def test_a_range_to_delete_must_be_given(db):
    db["pear"] = "green"
    for writer in [db, db.batch(), db.transaction()]:
        with pytest.raises(remixdb.InvalidArgumentError, match="clear"):
            writer.delete_range(prefix=None)
    assert len(db) == 1


@pytest.mark.parametrize("name", ["skip", "limit"])
def test_a_negative_count_is_refused_by_name(db, name):
    with pytest.raises(ValueError, match=name):
        db.scan(**{name: -1})


def test_get_many_refuses_one_key(db):
    with pytest.raises(TypeError, match="iterable of keys"):
        db.get_many("pear")


def test_a_handle_cannot_be_pickled_or_copied(db):
    for handle in [db, db.snapshot(), db.transaction(), db.batch(), db.scan()]:
        for duplicate in [pickle.dumps, copy.copy]:
            with pytest.raises(TypeError):
                duplicate(handle)


def test_a_shelf_syncs_and_closes_its_store(path):
    db = remixdb.open(path, durability="buffered")
    with shelve.Shelf(db, writeback=True) as shelf:
        shelf["fruit"] = ["pear"]
        shelf["fruit"].append("fig")
        shelf.sync()
        with shelve.Shelf(remixdb.open(path, read_only=True)) as reader:
            assert dict(reader) == {"fruit": ["pear", "fig"]}
        shelf["fruit"].append("plum")
    assert db.closed
    with remixdb.open(path) as db:
        assert pickle.loads(db["fruit"]) == ["pear", "fig", "plum"]


def test_a_shelf_on_a_keyspace_leaves_the_store_open(db):
    with shelve.Shelf(db.keyspace("objects")) as shelf:
        shelf["one"] = 1
    assert list(db.keyspace("objects")) == [b"one"]
