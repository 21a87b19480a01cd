"""Random calls on a store, beside the same calls on a dict."""

import shutil
import tempfile

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import remixdb

# Few keys, so that calls meet; with the least and greatest bytes, where prefixes end.
keys = st.lists(st.sampled_from(b"\0a\xff"), max_size=3).map(bytes)
values = st.binary(max_size=4) | st.integers(0, 300).map(lambda size: b"v" * size)
edges = st.none() | keys
ranges = st.fixed_dictionaries({"start": edges, "stop": edges, "prefix": edges})
names = st.sampled_from(["default", "other"])


def keys_in(model, start=None, stop=None, prefix=None):
    return [
        key
        for key in sorted(model)
        if key >= (start or b"") and (stop is None or key < stop) and key.startswith(prefix or b"")
    ]


def delete_range(model, span):
    for key in keys_in(model, **span):
        del model[key]


class Machine(RuleBasedStateMachine):
    """While a transaction is open, the calls of a mapping go to that."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.mkdtemp()
        self.db = self.transaction = None
        self.committed = self.models = {"default": {}, "other": {}}
        self.snapshots, self.scans = [], []

    def teardown(self):
        if self.db is not None:
            self.db.close()
        shutil.rmtree(self.folder)

    @initialize(access=st.sampled_from(["map", "pread"]), codec=st.sampled_from([None, "lz4"]))
    def open(self, access, codec):
        self.db = remixdb.open(
            self.folder, access=access, memtable_bytes=16 << 10, durability="buffered"
        )
        self.db.keyspace("other", compression=codec, large_value_bytes=100)

    def both(self, name):
        scope = self.db if self.transaction is None else self.transaction
        return scope.keyspace(name), self.models[name]

    def copy_of_models(self):
        return {name: dict(model) for name, model in self.committed.items()}

    @rule(name=names, key=keys, value=values)
    def put(self, name, key, value):
        for mapping in self.both(name):
            mapping[key] = value

    @rule(name=names, pairs=st.dictionaries(keys, values, min_size=3, max_size=20))
    def update(self, name, pairs):
        for mapping in self.both(name):
            mapping.update(pairs)

    @rule(name=names, key=keys, value=values)
    def setdefault(self, name, key, value):
        store, model = self.both(name)
        assert store.setdefault(key, value) == model.setdefault(key, value)

    @rule(name=names, key=keys)
    def pop(self, name, key):
        store, model = self.both(name)
        assert store.pop(key, None) == model.pop(key, None)

    @rule(name=names, key=keys)
    def delete(self, name, key):
        store, model = self.both(name)
        store.delete(key)
        model.pop(key, None)

    @rule(name=names, key=keys, is_right=st.booleans(), new=st.none() | values)
    def compare_and_swap(self, name, key, is_right, new):
        store, model = self.both(name)
        expected = model.get(key) if is_right else b"never stored"
        assert store.compare_and_swap(key, expected, new) == is_right
        if is_right:
            model.pop(key, None)
            model.update({} if new is None else {key: new})

    @rule(name=names, span=ranges, is_last=st.booleans())
    def pop_an_end(self, name, span, is_last):
        store, model = self.both(name)
        found = keys_in(model, **span)[:: -1 if is_last else 1]
        expected = (found[0], model.pop(found[0])) if found else None
        assert (store.pop_last if is_last else store.pop_first)(**span) == expected

    @rule(name=names, span=ranges)
    def delete_range(self, name, span):
        store, model = self.both(name)
        if all(edge is None for edge in span.values()):
            store.clear()
        else:
            store.delete_range(**span)
        delete_range(model, span)

    @rule(name=names, wanted=st.lists(keys, max_size=5))
    def get(self, name, wanted):
        store, model = self.both(name)
        expected = [model.get(key) for key in wanted]
        assert store.get_many(iter(wanted)) == [store.get(key) for key in wanted] == expected
        assert [key in store for key in wanted] == [key in model for key in wanted]

    @rule(
        name=names,
        span=ranges,
        reverse=st.booleans(),
        skip=st.integers(0, 2) | st.integers(0, 15),
        limit=st.none() | st.integers(0, 10),
    )
    def scan(self, name, span, reverse, skip, limit):
        store, model = self.both(name)
        found = keys_in(model, **span)
        assert store.count(**span) == len(found)
        page = found[:: -1 if reverse else 1][skip:][:limit]
        arguments = {**span, "reverse": reverse, "skip": skip, "limit": limit}
        assert list(store.scan_keys(**arguments)) == page
        pairs = [(key, model[key]) for key in page]
        assert list(store.scan(**arguments)) == pairs
        self.scans.append((store.scan(**arguments), pairs))

    @precondition(lambda self: self.scans)
    @rule()
    def finish_an_earlier_scan(self):
        scan, pairs = self.scans.pop(0)
        assert list(scan) == pairs

    @precondition(lambda self: self.transaction is None)
    @rule(writes=st.lists(st.tuples(names, keys, st.none() | values | st.just("prefix"))))
    def batch(self, writes):
        with self.db.batch() as whole:
            for name, key, value in writes:
                batch, model = whole.keyspace(name), self.models[name]
                if value is None:
                    del batch[key]
                    model.pop(key, None)
                elif isinstance(value, str):
                    batch.delete_range(prefix=key)
                    delete_range(model, {"prefix": key})
                else:
                    batch[key] = model[key] = value

    @precondition(lambda self: self.transaction is None)
    @rule(name=names, pairs=st.dictionaries(keys, values, max_size=20))
    def ingest(self, name, pairs):
        store, model = self.both(name)
        store.ingest(sorted(pairs.items()))
        model.update(pairs)

    @precondition(lambda self: self.transaction is None)
    @rule()
    def begin(self):
        self.transaction, self.models = self.db.transaction(), self.copy_of_models()

    @precondition(lambda self: self.transaction is not None)
    @rule(commits=st.booleans())
    def end(self, commits):
        if commits:
            self.transaction.commit()
            self.committed = self.models
        else:
            self.transaction.rollback()
        self.transaction, self.models = None, self.committed

    @rule()
    def snapshot(self):
        self.snapshots = [*self.snapshots[-1:], (self.db.snapshot(), self.copy_of_models())]

    @rule(name=names, compacts=st.booleans())
    def flush(self, name, compacts):
        (self.db.keyspace(name).compact if compacts else self.db.flush)()

    @rule(access=st.sampled_from(["map", "pread"]))
    def reopen(self, access):
        self.db.close()
        self.transaction, self.models, self.snapshots, self.scans = None, self.committed, [], []
        self.open(access, None)

    @invariant()
    def every_scope_agrees(self):
        scopes = [(self.db, self.committed), *self.snapshots]
        if self.transaction is not None:
            scopes.append((self.transaction, self.models))
        for scope, models in scopes:
            for name, model in models.items():
                view = scope.keyspace(name)
                assert list(view.items()) == sorted(model.items())
                assert list(reversed(view)) == sorted(model, reverse=True)
                assert (len(view), bool(view)) == (len(model), bool(model))


TestMachine = Machine.TestCase
TestMachine.settings = settings(
    max_examples=100, stateful_step_count=40, derandomize=True, database=None, deadline=None
)
