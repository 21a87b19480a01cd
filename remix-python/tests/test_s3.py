"""A store in the bucket `REMIX_TEST_BUCKET`, which `.ci/python` serves with MinIO."""

import os
import uuid
from datetime import timedelta

import pytest

import remixdb


@pytest.fixture
def url():
    if "REMIX_TEST_BUCKET" not in os.environ:
        pytest.skip("REMIX_TEST_BUCKET is not set")
    return f"{os.environ['REMIX_TEST_BUCKET']}/{uuid.uuid4()}"


def test_a_reader_follows_a_writer_through_a_disk_cache(url, tmp_path):
    pairs = [(b"%06d" % number, b"x" * 100) for number in range(5000)]
    with remixdb.open(url, compression="zstd", timeout=timedelta(seconds=30)) as db:
        db.ingest(pairs)
        assert db.stats()["requests"]["put"]["count"] > 0
        with remixdb.open(url, read_only=True, disk_cache=tmp_path / "cache") as reader:
            assert list(reader.scan(reverse=True, skip=1)) == pairs[-2::-1]
            db["pear"] = "green"
            reader.refresh()
            assert (reader["pear"], len(reader)) == (b"green", 5001)
    assert any(file.is_file() for file in (tmp_path / "cache").rglob("*"))


def test_a_writer_is_taken_over_only_if_that_is_allowed(url):
    first = remixdb.open(url)
    with pytest.raises(remixdb.LockedError):
        remixdb.open(url, take_over=False)
    first["pear"] = "green"
    with remixdb.open(url) as second:
        with pytest.raises(remixdb.FencedError):
            first["pear"] = "lost"
        assert second["pear"] == b"green"
    with pytest.raises(remixdb.FencedError):
        first.close()


def test_backups_and_checkpoints_go_to_a_bucket(url, db):
    db["pear"] = "green"
    backups = remixdb.Backups(f"{url}/backups")
    backups.restore(backups.add(db), f"{url}/restored")
    db.checkpoint(f"{url}/copy")
    for name in ["restored", "copy"]:
        with remixdb.open(f"{url}/{name}") as copy:
            assert copy == db


def test_an_exit_uploads_buffered_writes_and_records_the_close(url, run):
    source = """
        import datetime, os, sys, threading, time, remixdb
        hour = datetime.timedelta(hours=1)
        db = remixdb.open(sys.argv[1], durability="buffered", upload_interval=hour)
        db["pear"] = "green"
        if os.fork() == 0:
            assert remixdb.open(sys.argv[1], read_only=True) == {}
            sys.exit()
        assert os.wait()[1] == 0
        threading.Thread(target=lambda held: time.sleep(999), args=[db], daemon=True).start()
    """
    run(source, url)
    with remixdb.open(url, take_over=False) as db:
        assert db == {b"pear": b"green"}


def test_wrong_credentials_are_named_and_not_shown(url, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrongsecret")
    with pytest.raises(remixdb.StorageError, match="credentials") as caught:
        remixdb.open(url)
    assert "wrongsecret" not in str(caught.value)
