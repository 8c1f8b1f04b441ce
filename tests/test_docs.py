"""Every code block of the manual runs, and a plain block after one is what it prints.

A search magnifies a processor's rounding, so what it prints is marked ``text`` and only has to be much the same.
"""

import ast
import re
import shlex
from pathlib import Path

import pytest

import jaxvr as vr
from jaxvr.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = ("beyond", "choosing", "derivatives", "simulators", "steady-state")
NUMBER = re.compile(r"\d(?:[\d,]*\d)?(?:\.\d+)?")


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


def assert_same(printed, shown):
    assert NUMBER.sub("#", printed) == NUMBER.sub("#", shown)
    last_digits = [10.0 ** -len(number.partition(".")[2]) for number in NUMBER.findall(shown)]
    for found, wanted, digit in zip(numbers(printed), numbers(shown), last_digits, strict=True):
        assert abs(found - wanted) < 1.5 * digit  # another processor may round the other way


def words(line):
    return NUMBER.sub("#", line).split()


def assert_alike(printed, shown):
    """The same lines with the same words, and every figure within a quarter of the one shown."""
    assert [*map(words, printed.splitlines())] == [*map(words, shown.splitlines())], printed
    assert numbers(printed) == pytest.approx(numbers(shown), rel=0.25), printed


@pytest.mark.parametrize(
    "printed", ["gain  2.0  kept", "gain  1.5  left out", "gain  -1.5  kept", "gain  1.5e-05  kept", ""]
)
def test_output_that_differs_in_any_column_is_noticed(printed):
    assert_alike("gain   1.6  kept", "gain  1.5  kept")
    with pytest.raises(AssertionError):
        assert_alike(printed, "gain  1.5  kept")


@pytest.mark.parametrize(
    "page", [pytest.param(x, marks=[pytest.mark.long] * (x.stem in LONG)) for x in PAGES], ids=lambda page: page.name
)
def test_code_blocks_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            assert all(main(shlex.split(line.removeprefix("jaxvr "))) == 0 for line in code.splitlines())
        else:
            {"": assert_same, "text": assert_alike}[language](capsys.readouterr().out, code)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in [*vr.__all__, *vr.models.__all__, *vr.plot.__all__]:
        assert re.search(rf"`{name}\b", reference), name


def test_the_architecture_names_only_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = ["/" + path.relative_to(ROOT).as_posix() + "/" * path.is_dir() for path in (ROOT / "jaxvr").rglob("*")]
    for name in set(re.findall(r"`([\w/]+(?:/|\.py))`", text)) - {"tests/"}:
        assert any(path.endswith("/" + name) for path in paths), name


def test_imports_point_down_the_architectures_table():
    overview = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", overview, re.MULTILINE)
    level = {name: j for j, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "jaxvr").rglob("[!_]*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxvr"):
                for used in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert used == own or level[used] > level[own] or level[own] == len(rows) - 1, (path, used)
