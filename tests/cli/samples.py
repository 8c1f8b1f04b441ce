"""Numbers to put into files, and helpers that write them out."""

import io

import numpy as np

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(10, 1, (2, 120)).round(4)
W = RANDOM.integers(1, 6, 120)
GAPS = RANDOM.integers(1, 5000, 120)
DATES = np.datetime64("2024-03-30T12:00:00") + np.append(0, np.cumsum(GAPS[:-1]))

Z = np.random.default_rng(0).normal(5, 1, 120).round(4)
RUNS = [Z[:50], Z[50:80] + 1, Z[80:]]


def rows(form, *columns):
    """A line for each row, with its cells for {0}, {1} and so on, and its number for {i}."""
    return "".join(form.format(*cells, i=i) + "\n" for i, cells in enumerate(zip(*columns, strict=True)))


def series(form, values=Z, start=0):
    """A line for each value {x}, with the step {i} counted from ``start``."""
    return "".join(form.format(i=i, x=x) + "\n" for i, x in enumerate(values, start))


def interleaved(form):
    """The steps {i} of all ``RUNS`` in turn, with the run's number for {r}."""
    return "".join(form.format(r=r, i=i, x=x[i]) + "\n" for i in range(50) for r, x in enumerate(RUNS) if i < len(x))


def npy(array, **options):
    buffer = io.BytesIO()
    np.save(buffer, array, **options)
    return buffer.getvalue()


def values(table):
    return [column.tolist() for column in table.requested.values()]


def noted(report, words):
    return any(words in note for note in report["notes"])
