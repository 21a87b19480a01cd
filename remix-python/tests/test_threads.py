"""Threads that share a store. Each program runs apart, so that a hang fails only its test."""

import textwrap

import pytest

PRELUDE = """
import sys, threading, time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
import remixdb

sys.setswitchinterval(1e-4)
db = remixdb.open("store", access="pread", memtable_bytes=256 << 10, cache_bytes=0)
keys = [b"%06d" % number for number in range(4000)]

def together(work):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(work, range(4)))
"""


@pytest.fixture
def threads(run):
    return lambda source: run(PRELUDE + textwrap.dedent(source))


def test_no_increment_is_lost(threads):
    threads("""
        hits = db.keyspace("hits", merge_operator="sum")
        def add(transaction):
            transaction["n"] = str(int(transaction.get("n", 0)) + 1)
        def work(_):
            for _ in range(300):
                db.transact(add)
                hits.merge("n", 1)
        together(work)
        assert int(db["n"]) == int.from_bytes(hits["n"], "little") == 1200
    """)


@pytest.mark.parametrize("scope", ["db", "db.transaction()"])
def test_pops_and_setdefault_are_atomic(threads, scope):
    threads(f"""
        shared, keys = {scope}, keys[:1000]
        seen = together(lambda thread: [shared.setdefault(key, str(thread)) for key in keys])
        assert seen == [list(shared.values())] * 4
        taken = together(lambda _: [key for key in keys[:500] if shared.pop(key, None)])
        taken += together(lambda _: [key for key, _ in iter(shared.pop_first, None)])
        assert sorted(sum(taken, [])) == keys
    """)


def test_a_shared_iterator_gives_each_pair_once_or_raises(threads):
    threads("""
        db.ingest((key, key * 50) for key in keys)
        scan = db.scan()
        def work(_):
            seen = []
            while True:
                try:
                    seen.append(next(scan)[0])
                except RuntimeError as error:
                    assert "another thread" in str(error)
                except StopIteration:
                    return seen
        assert sorted(sum(together(work), [])) == keys
    """)


@pytest.mark.parametrize("begin", ["batch", "transaction"])
def test_a_shared_scope_commits_just_the_writes_that_it_took(threads, begin):
    threads(f"""
        scope = db.{begin}()
        def work(thread):
            taken = []
            for key in keys[thread::4]:
                try:
                    scope[key] = ""
                except remixdb.ClosedError:
                    break
                taken.append(key)
                time.sleep(0)
                if key == keys[2000]:
                    scope.commit()
            return taken
        assert sorted(sum(together(work), [])) == list(db)
        assert 500 < len(db) < len(keys)
    """)


def test_a_buffer_that_another_thread_changes_is_stored_whole(threads):
    threads("""
        buffer = bytearray(b"a" * 20_000)
        def work(thread):
            for key in keys[:200]:
                if thread % 2:
                    db[key] = buffer
                else:
                    buffer[:] = key[-1:] * (20_000 + int(key))
                    time.sleep(0.0002)
        together(work)
        db.close()
        assert [len(set(value)) for value in remixdb.open("store").values()] == [1] * 200
    """)


def test_a_close_beside_calls_keeps_every_write_that_returned(threads):
    threads("""
        def work(thread):
            written = []
            try:
                for key in keys[thread::4]:
                    db[key] = key * 50
                    written.append(key)
                    assert next(db.scan(key)) == (key, db[key])
                    if key == keys[2000]:
                        db.close()
            except remixdb.ClosedError:
                pass
            return written
        written = sum(together(work), [])
        assert len(written) > 500 and set(written) <= set(remixdb.open("store"))
    """)


def test_only_calls_that_can_wait_let_other_threads_run(threads):
    threads("""
        db.ingest((key, key) for key in keys)
        db.close()
        # With no forced switch, the other thread runs only when a call releases the GIL.
        sys.setswitchinterval(1000)
        turns = 0
        def count():
            global turns
            while True:
                turns += 1
                time.sleep(0.0001)
        threading.Thread(target=count, daemon=True).start()

        def releases(call, seconds):
            before, deadline = turns, time.monotonic() + seconds
            while turns == before and time.monotonic() < deadline:
                call()
            return turns != before

        with remixdb.open("store", access="pread", cache_bytes=0) as db:
            calls = [lambda: db["000001"], lambda: list(db.scan(limit=9)), db.sync, db.compact]
            for call in [*calls, lambda: db.put("a", ""), lambda: db.update(a=""), db.count]:
                assert releases(call, 30)
        # A mapped block is checked again now and then, and a cached one never.
        with remixdb.open("store", access="pread", read_only=True) as db:
            for call in [lambda: db["000001"], lambda: list(db.scan(limit=9)), lambda: "a" in db]:
                call()
                assert not releases(call, 0.1)
    """)
