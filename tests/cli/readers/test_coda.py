"""The CODA files of BUGS and JAGS."""

import gzip

import pytest

from tests.cli.samples import X, Y, noted, series

INDEX = "slope 1 120\nb[1,2] 121 240\nlate 241 300\n"


def chain(shift):
    late = series("{i}  {x}", Y[60:], 1061).replace(f"1061  {Y[60]}", "1061  NA")
    return series("{i}  {x}", X + shift, 1001) + series("{i}  {x}", Y - 10, 1001) + late


@pytest.mark.parametrize(
    ("chains", "index"),
    [
        ("CODAchain{}.txt", "CODAindex.txt"),
        ("fit_chain{}.txt", "fit_index.txt"),
        ("coda{}.txt", "codaIndex.txt"),
        ("line{}.out", "line.ind"),
    ],
)
def test_each_variable_is_a_column(call, write, chains, index):
    paths = [write(chain(shift), chains.format(shift + 1)) for shift in (0, 1)]
    index_path = write(INDEX, index)
    for files in (paths, [*paths, index_path]):
        report = call("steady", *files, "--column", "slope", "--column", "b[1,2]", "--warmup", "0")
        assert report["mean"] == pytest.approx([X.mean() + 0.5, Y.mean() - 10])
        assert report["replications"] == [2, 2] and noted(report, "CODA index")


def test_an_index_of_any_name_may_be_given_with_the_chains(call, write):
    files = write(INDEX, "names"), write(gzip.compress(chain(0).encode()), "draws.gz")
    assert call("steady", *files, "--column", "slope", "--warmup", "0")["mean"] == pytest.approx(X.mean())


def test_variables_are_never_pooled_or_misaligned(call, write):
    path = write(chain(0), "CODAchain1.txt")
    assert "index is not beside it" in call("steady", path)
    write(INDEX, "CODAindex.txt")
    assert "--column" in call("steady", path)
    assert "same iterations" in call("steady", path, "--column", "slope", "--column", "late")
    assert "are 'iteration', 'slope'" in call("steady", path, "--column", "intercept")
    assert "--missing" in call("mean", path, "--column", "late")
    assert call("mean", path, "--column", "late", "--missing", "NA")["mean"] == pytest.approx(Y[61:].mean())
    write("slope 1 100\n", "CODAindex.txt")
    assert "describes 100 rows" in call("steady", path, "--column", "slope")


def test_another_file_called_index_is_ignored(call, write):
    write("chain1.txt the first run\n", "index.txt")
    assert call("mean", write(series("{i} {x}", X), "chain1.txt"))["mean"] == pytest.approx(X.mean())
