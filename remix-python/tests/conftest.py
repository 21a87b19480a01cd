import os
import subprocess
import sys
import textwrap

import pytest

import remixdb


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def db(path):
    with remixdb.open(path) as db:
        yield db


@pytest.fixture
def run(tmp_path):
    """Run a program in `tmp_path`. It must end soon, with `status` and nothing on stderr."""

    def run(source, *arguments, status=0, stderr=None):
        program = tmp_path / "program.py"
        program.write_text(textwrap.dedent(source))
        # Python 3.12 warns of a fork beside threads, which is what some of these test.
        flags = ["-X", "faulthandler", "-W", "ignore::DeprecationWarning"]
        with subprocess.Popen(
            [sys.executable, *flags, program, *arguments],
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                output, errors = process.communicate(timeout=90)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, 9)
                pytest.fail(f"the program hung: {process.communicate()}")
        assert process.returncode == status, errors
        assert errors == "" if stderr is None else stderr in errors, errors
        return output

    return run
