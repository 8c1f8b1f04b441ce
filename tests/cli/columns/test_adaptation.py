"""Rows that a file marks as a sampler's adaptation."""

import numpy as np
import pytest

from tests.cli.samples import X, Y, noted, npy, rows

SETTINGS = "# method = sample\n#     num_warmup = 60\n#     save_warmup = true\n#     thin = 2\nlp__,x\n"
WARMUP = rows("-1.5,{0}", Y[:30] + 1)
CLOSING = "# Adaptation terminated\n# Step size = 0.8\n"
DRAWS = rows("-2.5,{0}", X)
ALL = np.append(Y[:30] + 1, X)
IS_TUNING = np.arange(150) < 30

MARKED = {
    "by Stan": SETTINGS + WARMUP + CLOSING + DRAWS + "#  Elapsed Time: 0.1 seconds (Warm-up)\n",
    "by Stan's settings alone": SETTINGS + WARMUP + DRAWS,
    "by another comment": "lp,x\n" + WARMUP + "# end of burn-in\n" + DRAWS,
    "by a column of true and false": "tune,x\n" + rows("{0},{1}", IS_TUNING, ALL),
    "by a column of phases": "phase,x\n" + rows("{0},{1}", np.where(IS_TUNING, "Warm-up", "sampling"), ALL),
    "in an array": npy(np.array(list(zip(IS_TUNING, ALL, strict=True)), [("isWarmup", "?"), ("x", "f8")])),
}


@pytest.mark.parametrize("name", MARKED)
@pytest.mark.parametrize("command", ["steady", "mean"])
def test_adaptation_is_deleted_with_a_note(run_whole, name, command):
    report = run_whole(MARKED[name], command, "--column", "x")
    assert (report["mean"], report["n"]) == (pytest.approx(X.mean()), 120)
    assert noted(report, "deleted 30 rows")


@pytest.mark.parametrize(("warmup", "first"), [(10, 30), (30, 30), (50, 50)])
def test_a_given_warmup_counts_from_the_first_row_of_the_file(run, warmup, first):
    report = run(MARKED["by Stan"], "--column", "x", "--warmup", str(warmup))
    assert report["mean"] == pytest.approx(ALL[first:].mean())


def test_each_chain_loses_its_own_adaptation(run_whole):
    interleaved = "chain,tune,x\n" + rows("1,{0},{1}\n2,{0},{1}", IS_TUNING.astype(int), ALL)
    for content in (2 * MARKED["by Stan"], interleaved):
        report = run_whole(content, "steady", "--column", "x")
        assert (report["mean"], report["n"]) == (pytest.approx(X.mean()), 240)


def test_adaptation_that_was_not_saved_costs_no_row(run_whole):
    report = run_whole(2 * (SETTINGS.replace("true", "false") + CLOSING + DRAWS), "steady", "--column", "x")
    assert report["n"] == 240 and not noted(report, "deleted")


def test_a_chain_that_stopped_while_adapting_is_refused(run):
    assert "no draws yet" in run(SETTINGS + WARMUP, "--column", "x")
    assert run(SETTINGS + WARMUP, "--column", "x", "--warmup", "5")["mean"] == pytest.approx(ALL[5:30].mean())


def test_a_setting_or_a_named_column_deletes_nothing(run_whole):
    setting = "run,warmup,x\n" + rows("1,1,{0}\n2,0,{1}", X, Y)
    report = run_whole(setting, "steady", "--column", "x")
    assert report["n"] == 240 and noted(report, "'warmup' may mark adaptation or a setting")
    content = MARKED["by a column of true and false"]
    assert run_whole(content, "mean", "--column", "tune")["mean"] == pytest.approx(0.2)
    assert run_whole(content, "mean", "--where", "tune=true")["mean"] == pytest.approx(ALL[:30].mean())
