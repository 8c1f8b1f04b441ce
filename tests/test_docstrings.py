"""The examples in the docstrings of the public names run, and print what they show."""

import doctest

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


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples_of(name)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for test in examples_of(name):
        assert doctest.DocTestRunner().run(test).failed == 0
