import re

import numpy as np
import pytest

import jaxvr as vr
from jaxvr.models import Queue
from jaxvr.sources.progress import ProgressBar


@pytest.mark.parametrize("timed", [False, True])
def test_progress_moves_between_blocks_and_changes_only_rounding(key, timed, monkeypatch, capsys):
    def run(progress):
        options = {"dim": 2, "replications": 128, "warmup": 100, "progress": progress}
        if timed:
            return vr.replicate_timed(key, Queue().event, 0, horizon=500, **options)
        return vr.replicate(key, Queue(), 0.0, steps=1000, **options)

    plain = run(False)
    assert not capsys.readouterr().err
    moves = []
    advance = ProgressBar.advance
    monkeypatch.setattr(ProgressBar, "due", True)
    monkeypatch.setattr(ProgressBar, "advance", lambda bar, *args: (moves.append(args[0]), advance(bar, *args)))
    shown = run(True)
    assert moves == [32 if timed else 32_000] * 4
    assert re.search(r"100%.* ± ", capsys.readouterr().err)
    np.testing.assert_allclose([shown.mean, shown.stderr, shown.n], [plain.mean, plain.stderr, plain.n], rtol=1e-5)
