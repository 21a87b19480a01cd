"""Forks, Ctrl-C and the interpreter's exit."""

import pickle
import signal

import pytest

import remixdb

# Under these, only a sync or a close writes the log.
BUFFERED = "durability='buffered', sync_interval=__import__('datetime').timedelta(hours=1)"


def contents(path):
    with remixdb.open(path, create=False) as db:
        return dict(db.items())


def test_a_child_cannot_use_or_harm_what_it_inherits(run, path):
    run(f"""
        import multiprocessing, remixdb

        db = remixdb.open("store", {BUFFERED})
        db["before"] = ""
        scan, snapshot, transaction, batch = db.scan(), db.snapshot(), db.transaction(), db.batch()
        transaction["transaction"] = batch["batch"] = ""
        backups = remixdb.Backups("backups")

        def child():
            calls = [scan.__next__, snapshot.count, transaction.commit, batch.commit, backups.list]
            calls += [lambda: db["before"], lambda: db.put("child", ""), db.sync, db.compact]
            for call in [*calls, db.stats, db.snapshot, lambda: db.keyspace("new")]:
                try:
                    call()
                except remixdb.ForkedError:
                    continue
                raise AssertionError(call)
            snapshot.close(), transaction.rollback(), batch.rollback(), db.close()
            try:
                remixdb.open("store")
            except remixdb.LockedError:
                assert remixdb.open("store", read_only=True) == {{}}
            else:
                raise AssertionError("the child freed the lock")

        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
        transaction.commit(), batch.commit()
    """)
    assert list(contents(path)) == [b"batch", b"before", b"transaction"]


def test_children_of_a_busy_parent_end_cleanly(run, path):
    output = run(f"""
        import os, sys, threading, remixdb

        db = remixdb.open("store", memtable_bytes=64 << 10, access="pread", {BUFFERED})
        is_done, counts = False, [0, 0]
        def work(thread):
            while not is_done:
                with db.transaction() as transaction:
                    transaction[f"{{thread}}/{{counts[thread]}}"] = "x" * 100
                counts[thread] += 1
                list(db.scan(limit=5))
        threads = [threading.Thread(target=work, args=[number]) for number in range(2)]
        [thread.start() for thread in threads]

        def pairs():
            for number in range(3000):
                yield b"%06d" % number, b"x" * 1000
                if number % 150 == 0:
                    held = db.transaction(), db.snapshot(), db.scan()
                    if os.fork() == 0:
                        # This unwinds the ingest, drops every handle and runs `atexit`.
                        sys.exit()
                    assert os.wait()[1] == 0
        db.keyspace("loaded").ingest(pairs())
        is_done = True
        [thread.join() for thread in threads]
        assert sum(map(len, db.keyspace("loaded").values())) == 3_000_000
        print(sum(counts))
    """)
    assert len(contents(path)) == int(output) > 0


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_a_child_keeps_the_writes_to_a_store_that_it_leaves_open(run, tmp_path, method):
    run(f"""
        import multiprocessing, threading, time, remixdb

        if __name__ != "__main__":
            imported = remixdb.open("imported", {BUFFERED})

        def late():
            time.sleep(0.2)
            db["late"] = ""

        def child():
            global db
            db = globals().get("imported")
            if db is None:
                db = remixdb.open("imported", {BUFFERED})
            db["early"] = ""
            threading.Thread(target=late).start()

        if __name__ == "__main__":
            parents = remixdb.open("parent")
            context = multiprocessing.get_context("{method}")
            multiprocessing.set_forkserver_preload([])
            process = context.Process(target=child)
            process.start()
            process.join()
            assert process.exitcode == 0
    """)
    assert list(contents(tmp_path / "imported")) == [b"early", b"late"]


def test_a_pool_of_readers_follows_a_writer(run):
    run("""
        import multiprocessing, remixdb

        def read(key):
            with remixdb.open("store", read_only=True) as reader:
                return reader[key]

        with remixdb.open("store") as db, multiprocessing.get_context("fork").Pool(2) as pool:
            for value in [b"green", b"ripe"]:
                db.update(pear=value, fig=value)
                assert pool.map(read, ["pear", "fig"]) == [value] * 2
    """)


def test_a_write_survives_a_kill(run, path):
    source = """
        import os, remixdb
        db = remixdb.open("store")
        db["pear"] = "green"
        os.kill(os.getpid(), 9)
    """
    run(source, status=-signal.SIGKILL)
    assert contents(path) == {b"pear": b"green"}


@pytest.mark.parametrize(
    ("ending", "status", "stderr"),
    [
        ("pass", 0, None),
        ("raise SystemExit(3)", 3, None),
        ("1 / 0", 1, "ZeroDivisionError"),
        ("signal.raise_signal(signal.SIGINT)", -signal.SIGINT, "KeyboardInterrupt"),
    ],
)
def test_an_exit_keeps_buffered_writes_and_those_of_finalizers(run, path, ending, status, stderr):
    source = f"""
        import atexit, signal
        atexit.register(lambda: db.put("atexit", ""))
        import remixdb

        class Late:
            def __init__(self, db):
                self.db = db
            def __del__(self):
                self.db["finalizer"] = ""

        signal.signal(signal.SIGINT, signal.default_int_handler)
        db = remixdb.open("store", {BUFFERED})
        db["buffered"] = ""
        late, scan, uncommitted = Late(db), db.scan(), db.transaction()
        uncommitted["uncommitted"] = ""
        {ending}
    """
    run(source, status=status, stderr=stderr)
    assert list(contents(path)) == [b"atexit", b"buffered", b"finalizer"]


def test_a_shelf_that_is_left_open_writes_its_cache_at_the_exit(run, path):
    run(f"""
        import shelve, remixdb
        shelf = shelve.Shelf(remixdb.open("store", {BUFFERED}), writeback=True)
        shelf["fruit"] = []
        shelf["fruit"].append("pear")
    """)
    assert pickle.loads(contents(path)[b"fruit"]) == ["pear"]


def test_an_exit_closes_a_store_that_is_never_freed(run, path):
    run("""
        import ctypes, remixdb
        db = remixdb.open("store")
        db.update((b"%06d" % number, b"x" * 1000) for number in range(10_000))
        assert db.stats()["keyspaces"]["default"]["tables"] == 0
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(db))
    """)
    # Only a close moves a long log into tables.
    with remixdb.open(path, read_only=True) as db:
        assert db.stats()["keyspaces"]["default"]["live_keys"] == 10_000


@pytest.mark.parametrize("seconds", [0, 0.01, 0.1, 0.3])
def test_an_exit_beside_daemon_threads_is_clean_and_loses_nothing(run, path, seconds):
    output = run(f"""
        import itertools, os, threading, time, remixdb

        db = remixdb.open("store", memtable_bytes=256 << 10, access="pread", {BUFFERED})
        other, numbers, has_written = db.keyspace("other"), itertools.count(), threading.Event()

        def put():
            key = b"%08d" % next(numbers)
            db[key] = key * 10
            os.write(1, key + b"\\n")
            has_written.set()

        def slow_pairs():
            for number in range(50):
                time.sleep(0.0001)
                yield b"%04d" % number, b""

        def repeat(call):
            while True:
                call()

        calls = [put, put, lambda: list(db.scan()), lambda: len(db), other.compact, db.sync]
        calls += [lambda: other.ingest(slow_pairs()), lambda: other.update(slow_pairs())]
        calls += [lambda: other.transact(lambda it: it.update(slow_pairs()))]
        calls += [lambda: other.get_many(key for key, _ in slow_pairs())]
        for call in calls:
            threading.Thread(target=repeat, args=[call], daemon=True).start()
        has_written.wait()
        time.sleep({seconds})
    """)
    assert set() < set(output.encode().split()) <= set(contents(path))


INTERRUPT = """
        import collections, itertools, os, signal, threading, remixdb

        def interrupted(call):
            # The handler is Ctrl-C's, and the timer needs no thread that could hold the GIL.
            signal.signal(signal.SIGALRM, signal.default_int_handler)
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            try:
                call()
            except KeyboardInterrupt as interrupt:
                # One that came only after a failure would have that as its context.
                return interrupt.__context__ is None

        db = remixdb.open("store")
"""


@pytest.mark.parametrize("call", ["ingest", "update"])
def test_ctrl_c_ends_an_endless_load_and_writes_nothing(run, path, call):
    run(f"""{INTERRUPT}
        endless = zip(map(b"%012d".__mod__, itertools.count()), itertools.repeat(b"value"))
        assert interrupted(lambda: db.{call}(endless))
        db["after"] = ""
    """)
    assert list(contents(path)) == [b"after"]


def test_ctrl_c_ends_scans_that_run_no_python_code(run):
    run(f"""{INTERRUPT}
        db.update((b"%06d" % number, b"") for number in range(1000))
        endless = itertools.chain.from_iterable(itertools.repeat(db))
        assert interrupted(lambda: collections.deque(endless, maxlen=0))
    """)


def test_ctrl_c_ends_the_wait_for_a_long_call(run):
    run(f"""{INTERRUPT}
        import socket
        # A server that never answers.
        server = socket.create_server(("127.0.0.1", 0))
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(
            AWS_ACCESS_KEY_ID="testkey",
            AWS_SECRET_ACCESS_KEY="testsecret",
            AWS_ENDPOINT_URL=f"http://127.0.0.1:{{server.getsockname()[1]}}",
            AWS_ALLOW_HTTP="true",
            NO_PROXY="127.0.0.1",
        )
        for call in [db.checkpoint, remixdb.Backups]:
            assert interrupted(lambda: call("s3://bucket/prefix"))
        db["after"] = ""
    """)


def test_signals_fail_no_call(run, path):
    run("""
        import signal, remixdb
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        with remixdb.open("store", memtable_bytes=64 << 10, durability="sync") as db:
            for number in range(300):
                db[str(number)] = "x" * 1000
            db.compact()
            remixdb.Backups("backups").add(db)
        signal.setitimer(signal.ITIMER_REAL, 0)
    """)
    assert len(contents(path)) == 300
