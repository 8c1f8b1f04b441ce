import re

import pytest

import jaxvr as vr
from jaxvr.sources.execution.progress import ProgressBar
from jaxvr.sources.long_run import slices
from tests.sources.test_checkpoints import Steps, assert_same

QUEUE = vr.models.Queue()


def controlled(wait, u):
    wait, _ = QUEUE(wait, u)
    return wait, vr.Controlled(wait, u[0], 0.5)


def in_steps(key, **options):
    return vr.replicate(key, controlled, 0.0, dim=2, steps=1000, replications=100, **options)


def in_time(key, **options):
    return vr.replicate_timed(key, QUEUE.event, 0, dim=2, horizon=500, warmup=100, replications=100, **options)


def to_a_tolerance(key, **options):
    return vr.estimate_until(key, vr.LongRun(QUEUE, 0.0, steps=1000), rtol=0.05, max_n=1000, **options)


@pytest.mark.parametrize("call", [in_steps, in_time])
def test_progress_moves_within_a_block_and_changes_no_bit(key, call, monkeypatch, capsys):
    plain = call(key)
    assert not capsys.readouterr().err
    moves = []
    advance = ProgressBar.advance
    monkeypatch.setattr(slices.os, "cpu_count", lambda: 2)
    monkeypatch.setattr(ProgressBar, "due", True)
    monkeypatch.setattr(ProgressBar, "advance", lambda bar, *args: (moves.append(args[0]), advance(bar, *args)))
    assert_same(call(key, progress=True), plain)
    assert moves == [25 if call is in_time else 25_000] * 4
    assert re.search(r"100%.* ± ", capsys.readouterr().err)


@pytest.mark.parametrize("call", [in_steps, in_time, to_a_tolerance])
def test_an_interrupted_call_carries_on_to_the_same_result_on_another_machine(key, call, tmp_path, monkeypatch):
    unbroken = call(key)
    steps = Steps(monkeypatch)
    steps.limit = 2
    monkeypatch.setattr(slices.os, "cpu_count", lambda: 1)
    with pytest.raises(KeyboardInterrupt):
        call(key, checkpoint=tmp_path / "saved")
    monkeypatch.setattr(slices.os, "cpu_count", lambda: 2)
    assert_same(call(key, checkpoint=tmp_path / "saved", progress=True), unbroken)
    taken = steps.taken
    assert_same(call(key, checkpoint=tmp_path / "saved"), unbroken)
    assert steps.taken == taken


def test_slices_of_several_blocks_change_no_bit(key, small_tiles, monkeypatch):
    monkeypatch.setattr(slices, "_LANES_PER_PROCESSOR", 1)
    monkeypatch.setattr(slices.os, "cpu_count", lambda: 5)
    assert_same(in_steps(key, progress=True), in_steps(key))
