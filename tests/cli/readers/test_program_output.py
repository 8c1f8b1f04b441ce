"""The logs, blocks and restarts that simulators write."""

import gzip

import pytest

from tests.cli.samples import X, Y, Z, interleaved, rows, series

SHAPES = {
    "dashes": "step x\n---- ----\n" + rows("{i} {0}", X),
    "short dashes": "step,x\n-,-\n" + rows("{i},{0}", X),
    "a rule and units": "step x\n[1] [m/s]\n=========\n" + rows("{i} {0}", X) + "---------\n",
    "markdown": "| step | x |\n|---|--:|\n" + rows("| {i} | {0} |", X),
    "tags": "Info: 5 atoms\nTITLE: step x\n" + rows("DATA: {i} {0}\nTIMING: {i} 0.5 0.25\nwrote step {i}", X),
    "bare tags": "starting 2 threads\nOUT step x\n" + rows("OUT {i} {0}\nsaved to disk at step {i}", X),
    "agents": "step,x,agent\n" + rows("{i},{0},1\n{i},{0},2\n{i},{0},3", X),
}


BLOCKS = {
    "as wide as their rows": "# TimeStep Number-of-rows\n# Row x\n" + rows("{i}00 2\n1 {1}\n2 {0}", X, Y),
    "narrower": "# Timestep Chunks Total\n# Row c n x\n" + rows("{i} 2 9\n  1 0.5 4 {1}\n  2 1.5 5 {0}", X, Y),
    "that do not count": "Row x y\n" + rows("step {i}\n1 {1} 0\n2 {0} 0\n3 {1} 0", X, Y),
}


LOG = (
    "Some program 2.1\n 1 by 1 by 2 grid\nStep Temp x\n"
    + series("{i} 9.5 0.{i}", Z[:9])
    + "Loop time of 1.2 on 1 procs\n"
)
LOG += "run 500\nStep x Press\n" + series("{i} {x} 1.5", Z[:60]) + "WARNING: Bond atoms missing at step 60\n"
LOG += series("{i} {x} 1.5", Z[60:], 60) + "Loop time of 9.1 on 1 procs\nHistogram: 1 0\n"


FIRST_FIELDS = "#! FIELDS time x y\n" + series("{i} {x} 0.5", Z[:9])


ONE_RUN = {
    "a cut exponent": ("# t x\n" + series("{i} {x:.4e}") + "120 5.1234e", "cut short"),
    "cut decimals": ("t,x\n" + series("{i},{x:.4f}") + "120,5.1", "cut short"),
    "a missing cell": ("t,x,y\n" + series("{i},{x},1.5") + "120,5.1234", "cut short"),
    "a cut line in UTF-16": (("t,x\n" + series("{i},{x:.4f}") + "120,5.1").encode("utf-16"), "cut short"),
    "a cut log": ("Program\nthermo 1\nrun 900\nStep x P\n" + series("{i} {x} 1.5") + "120 5.1", "cut short"),
    "a restart on a row": (FIRST_FIELDS + "9 4.#! FIELDS time x y\n" + series("{i} {x} 0.5", Z[5:], 5), "cut short"),
    "a restart under a cut row": (FIRST_FIELDS + "9 4.\n#! FIELDS time x\n" + series("{i} {x}", Z[9:], 9), "cut short"),
    "a report in a log": (LOG.replace("WARNING", "SHAKE stats on step 59\n  1  0.97  1e-6  100\nWARNING"), "within"),
    "a whole last line": (("t,x\n" + series("{i},{x:.4f}")).rstrip(), None),
    "a restart": ("#! FIELDS time x\n" + series("{i} {x}", [*Z[:70], 9, 9]) + series("{i} {x}", Z[70:], 70), "restart"),
    "a changing header": (FIRST_FIELDS + "#! FIELDS time z y x\n" + series("{i} 7 0.5 {x}", Z[9:], 9), "by name"),
    "a log": (LOG, "--section"),
    "a preamble": ('"Results"\n"low","high"\n"-16","16"\n"[step]","x"\n' + series('"{i}","{x}"'), "title"),
    "a padded preamble": ("Results,,\nlow,high,\n-16,16,\n[step],x,y\n" + series("{i},{x},0.5"), "title"),
    "units": ("t,x,y\ns,1/s,-\n" + series("{i},{x},0.5"), "names"),
    "vectors": ("# step r x\n" + series("{i} ( 1.5 , -2.5 ) {x}"), "vector"),
    "an xvg": ('@ s0 legend "x"\n' + series("{i} {x}") + "&\n", None),
    "gzip": (gzip.compress(("t x\n" + series("{i} {x}")).encode()), None),
}  # fmt: skip


@pytest.mark.parametrize("name", SHAPES)
def test_shapes(run_whole, name):
    report = run_whole(SHAPES[name], "steady", "--column", "x")
    assert (report["mean"], report["n"]) == (pytest.approx(X.mean()), 120) and report["notes"]


@pytest.mark.parametrize("name", BLOCKS)
def test_blocks_are_told_apart_and_never_pooled_in_silence(run_whole, name):
    assert run_whole(BLOCKS[name], "steady", "--column", "x", "--where", "row=2")["mean"] == pytest.approx(X.mean())
    assert "--where" in run_whole(BLOCKS[name], "steady", "--column", "x")


@pytest.mark.parametrize("name", ONE_RUN)
def test_one_run_comes_back_whole_with_a_note_of_what_was_done(run, name):
    content, note = ONE_RUN[name]
    report = run(content, "--column", "x", "--warmup", "0")
    assert (report["mean"], report["n"]) == pytest.approx((Z.mean(), 120), rel=1e-5)
    assert any(note in line for line in report["notes"]) if note else report["notes"] == []


def test_what_is_unclear_or_missing_names_the_flag(run):
    assert "--run" in run("who,step,x\n" + interleaved("{r},{i},{x}"), "--column", "x")
    assert "no longer has 'x'" in run(
        FIRST_FIELDS + "#! FIELDS time a b\n" + series("{i} {x} 1", start=9), "--column", "x"
    )
    assert "2 tables" in run(LOG, "--column", "x", "--section", "3")
    assert run(LOG, "--column", "Temp", "--section", "1", "--warmup", "0")["mean"] == 9.5
    assert "--time" in run(series("{i} {x}"), "--warmup-time", "3")
    assert "cut short" in run(gzip.compress(series("{x}").encode())[:-20])
