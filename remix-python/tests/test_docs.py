"""Each example of the manual and of the package's README is a whole program."""

import inspect
import os
import re
from pathlib import Path

import pytest

import remixdb

PACKAGE = Path(__file__).parents[1]


def examples():
    for page in [PACKAGE.parent / "docs" / "python.md", PACKAGE / "README.md"]:
        found = re.findall(r"^```python\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)
        assert found, page
        for number, source in enumerate(found, 1):
            yield pytest.param(source, id=f"{page.name}-{number}")


@pytest.mark.parametrize("source", list(examples()))
def test_example(run, source):
    if "s3://bucket" in source:
        if "REMIX_TEST_BUCKET" not in os.environ:
            pytest.skip("REMIX_TEST_BUCKET is not set")
        source = source.replace("s3://bucket", os.environ["REMIX_TEST_BUCKET"])
    run(source)


def test_every_public_class_and_method_has_a_docstring():
    classes = [it for it in vars(remixdb).values() if inspect.isclass(it)]
    methods = [
        method
        for owner in classes
        for name, method in inspect.getmembers(owner, inspect.isroutine)
        if not name.startswith("_")
    ]
    assert [it for it in [remixdb.open, *classes, *methods] if not it.__doc__] == []
