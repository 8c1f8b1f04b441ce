import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from jaxvr.cli.main import main
from tests.sources.warmup.test_warmup import ADSORPTION
from tests.support import least_squares

RUNS = np.random.default_rng(0).normal(5, 1, (3, 200))
NAME = '$\\bad "wait"'


@pytest.fixture
def jaxvr(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for j, run in enumerate(RUNS):
        np.savetxt(
            f"run{j}.tsv", np.column_stack([np.arange(200), run]), delimiter="\t", header=f"step\t{NAME}", comments=""
        )
    np.savetxt("wide.csv", np.vstack([np.arange(200), RUNS]).T, delimiter=",", header="step,a,b,c")

    def run(*flags):
        return main(flags), *capsys.readouterr()

    return run


def test_files_and_wide_columns_are_the_same_replications(jaxvr, tmp_path):
    means = RUNS[:, 20:].mean(1)
    for source in (["run0.tsv", "run1.tsv", "run2.tsv"], ["wide.csv", "--wide"]):
        code, out, _ = jaxvr("steady", *source, "--warmup", "20", "--json")
        report = json.loads(out)
        assert (code, report["warmup"], report["warnings"]) == (0, 20, [])
        assert (report["low"], report["high"]) == pytest.approx(
            stats.t.interval(0.95, 2, means.mean(), stats.sem(means))
        )
        assert "'step' as an index" in report["notes"][0]
    code, out, _ = jaxvr("steady", "run0.tsv", "run1.tsv", "run2.tsv", "--warmup", "20", "--plot", "out.png")
    assert all(word in out for word in ("warm-up = 20", "95% interval", repr(NAME)))
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_controls_match_least_squares(jaxvr):
    _, out, _ = jaxvr("controls", "wide.csv", "--value", "A", "--control", "b=5", "c=5", "--group-size", "2", "--json")
    groups, report = RUNS.reshape(3, -1, 2).mean(2), json.loads(out)
    mean, stderr, alpha = least_squares(groups[0], groups[1:].T, 5)
    assert [report["mean"], report["stderr"], *report["alpha"]] == pytest.approx([mean, stderr, *alpha])
    _, out, _ = jaxvr(
        "controls", "wide.csv", "--value", "a", "--control", "b=5", "--control", "c=7", "--group-size", "2"
    )
    assert "stated mean" in out


def test_a_name_or_a_path_reaches_no_terminal_or_figure_as_a_command(jaxvr, tmp_path):
    name = "$x$ <b>\x1b]0;title\x07"
    (tmp_path / "a\x1b[2J.csv").write_text(f"step,{name}\n" + "".join(f"{j},{x}\n" for j, x in enumerate(RUNS[0])))
    code, out, _ = jaxvr("steady", "a\x1b[2J.csv", "--plot", "out.svg")
    assert code == 0 and r"a\x1b[2J.csv" in out and "\x1b" not in out
    assert r"$x$ &lt;b&gt;\x1b]0;title\x07" in (tmp_path / "out.svg").read_text()
    assert "\x1b" not in jaxvr("steady", "b\x1b[2J.csv")[2]
    assert json.loads(jaxvr("steady", "a\x1b[2J.csv", "--json")[1])["columns"] == [name]


def test_json_has_null_where_there_is_no_number(jaxvr, tmp_path):
    (tmp_path / "one.txt").write_text("1.5\n")
    report = json.loads(jaxvr("steady", "one.txt", "--json")[1], parse_constant=pytest.fail)
    assert (report["mean"], report["stderr"], report["ok"]) == (1.5, None, False)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["steady", "absent.csv"], "absent.csv: No such file"),
        (["steady", "bad.csv"], "bad.csv, line 3: in column 'x'"),
        (["steady", "wide.csv"], "--wide"),
        (["steady", "run0.tsv", "./run0.tsv"], "named twice"),
        (["steady", "run0.tsv", "--warmup", "200"], "leaves nothing"),
        (["controls", "wide.csv", "--value", "a", "--control", "a=1"], "twice"),
        (["controls", "wide.csv", "--value", "a", "--control", "b=1", "--group-size", "3"], "whole groups"),
    ],
)
def test_bad_input_exits_with_a_message(jaxvr, tmp_path, flags, words):
    (tmp_path / "bad.csv").write_text("x\n1.5\n?\n")
    code, out, err = jaxvr(*flags)
    assert (code, out) == (2, "")
    assert words in err


@pytest.mark.skipif(not ADSORPTION.exists(), reason="the adsorption data are not beside the checkout")
def test_the_adsorption_file_is_read_as_it_is():
    done = subprocess.run(
        [sys.executable, "-m", "jaxvr", "steady", ADSORPTION, "--json"], capture_output=True, check=True
    )
    report = json.loads(done.stdout)
    assert report["columns"] == ["mol/kg"]
    assert abs(report["mean"] - 22.4197) < report["stderr"]
