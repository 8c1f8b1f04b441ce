"""Every public name has a whole docstring, whose example runs and prints what it shows."""

import doctest
import inspect
import re

import pytest

import jaxvr as vr

PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in (("", vr), ("ppf.", vr.ppf), ("models.", vr.models), ("plot.", vr.plot))
    for name in module.__all__
    if callable(getattr(module, name))
}


def examples_of(name):
    """Each example starts from an empty namespace, as a reader's does."""
    return [test for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}) if test.examples]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    thing = inspect.unwrap(PUBLIC[name])
    text = inspect.getdoc(thing)
    assert examples_of(name)
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        described = text.partition("Args:")[2]
        assert [
            each for each in signature.parameters if not re.search(rf"^ +[\w*, ]*\b{each}\b[\w, ]*:", described, re.M)
        ] == []
        assert signature.return_annotation is None or re.search("^(Returns|Yields):", text, re.M)


@pytest.mark.long
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for test in examples_of(name):
        assert doctest.DocTestRunner().run(test).failed == 0
