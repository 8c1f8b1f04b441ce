"""Notes on flags that may be needed."""

import numpy as np
import pytest

from tests.cli.samples import W, X, Y, noted, rows


def test_weights(run_whole):
    content, mean = "weight,x,y\n" + rows("{0},{1},{2}", W, X, Y), np.average(X, weights=W)
    for command in ("steady", "mean"):
        assert noted(run_whole(content, command, "--column", "x"), "--weights")
        assert (report := run_whole(content, command, "--column", "x", "--weights", "weight"))["mean"] == pytest.approx(
            mean
        )
    assert report["stderr"] == pytest.approx(np.sqrt(((W * (X - mean)) ** 2).sum() * 120 / 119) / W.sum())
    assert "negative" in run_whole(content + "-1,2,3\n", "mean", "--column", "x", "--weights", "weight")


def test_ordinary_columns_get_no_note_of_a_mark(run_whole):
    generator = np.random.default_rng(1)
    columns = (
        np.maximum(X - 10, 0),
        generator.poisson(3, 120) - 1,
        generator.pareto(1.5, 120),
        generator.choice([-1, 1], 120),
    )
    assert not any(noted(run_whole("x\n" + rows("{0}", x), "mean"), "--missing") for x in columns)


@pytest.mark.parametrize(
    "name", ["BlockWeight", "WEIGHTS", "sampleweight", "evtWgt", "MCWeight", "wt2", "w_i", "Multiplicity", "logWeight"]
)
def test_weights_are_noticed_in_any_spelling(run_whole, name):
    assert noted(run_whole(f"x,{name}\n" + rows("{0},{1}", X, W), "mean", "--column", "x"), "--weights")


@pytest.mark.parametrize("name", ["WeightedEnergy", "growth", "kW", "multiplier"])
def test_other_names_are_not_taken_for_weights(run_whole, name):
    assert not noted(run_whole(f"x,{name}\n" + rows("{0},{1}", X, W), "mean", "--column", "x"), "--weights")


def test_weights_are_noticed_at_the_far_end_of_a_wide_table(run_whole):
    header = ",".join(["x", *(f"c{j}" for j in range(80)), "weight"])
    content = header + "\n" + rows("{0}," + "0.5," * 80 + "{1}", X, W) + "# the end\n"
    assert noted(run_whole(content, "mean", "--column", "x"), "--weights")


def test_a_counter_is_noticed_in_camel_case(run_whole):
    content = "x,y,nStep\n" + rows("{0},{1},{2}", X, Y, np.arange(120) % 40)
    assert run_whole(content, "steady", "--column", "x")["replications"] == 3
