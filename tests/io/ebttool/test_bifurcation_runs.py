"""The layouts are those of FileOut in EBTtool's ebtutils.c, and of its ebtbifstats.c."""

import numpy as np
import pytest

import ebtjax as ebt
from ebtjax._cli import main
from ebtjax.io import read_out
from ebtjax.models import HarvestedLogistic

SERIES = "9.00 1.5 7 0.1\n10.00 1.6 9 0.1\n19.00 2.5 4 0.2\n20.00 2.4 6 0.2\n30.00 3.9 8 0.3\n"
# time, two outputs, the parameter, the period, and the cohorts of one population
EXTREMES = """\
1999.9999999987\t1.5\t7\t6.000000E-05\t46.06\t336.2
1999.9999999987\t1.6\t9\t6.000000E-05\t46.06\t336.2
4000.0000000058\t2.4\t4\t4.000000E-05\t45.10\t335.4
4000.0000000058\t2.5\t6\t4.000000E-05\t45.10\t335.4
6000.0000000131\t3.9\t8\t2.000000E-05\t0.000000E+00\t107.0
6000.0000000131\t3.9\t8\t2.000000E-05\t0.000000E+00\t107.0
"""
MEANS = "".join(EXTREMES.splitlines(keepends=True)[::2])


def test_a_series_has_its_parameter_last(saved):
    path = saved(SERIES, "run.out")
    assert list(read_out(path, outputs=2)) == ["time", "output[0]", "output[1]", "parameter"]
    for outputs in (["food", "number"], {"number": 1}):
        table = read_out(path, outputs=outputs, parameter="K")
        assert table["K"].tolist() == [0.1, 0.1, 0.2, 0.2, 0.3]
        assert table["number"].tolist() == [7, 9, 4, 6, 8]
    assert list(read_out(path, outputs=["food"], ignore_surplus=True)) == ["time", "food"]
    assert list(read_out(path, outputs={"food": 0})) == ["time", "food"]


@pytest.mark.parametrize("outputs", [["food", "number"], {"food": 0}])
def test_statistics(saved, outputs):
    table = read_out(saved(EXTREMES, "run.minmax.out"), outputs=outputs, parameter="beta")
    highest = table[table["statistic"] == "maximum"]
    assert highest["beta"].tolist() == [6e-5, 4e-5, 2e-5]
    assert highest["food"].tolist() == [1.6, 2.5, 3.9]
    assert highest["cycle_period"].tolist() == [46.06, 45.1, 0]
    assert highest["extra[0]"].tolist() == [336.2, 335.4, 107]
    assert set(read_out(saved(MEANS, "run.avg.out"), outputs=outputs)["statistic"]) == {"mean"}


def test_logarithmic_steps_with_a_row_taken_out(saved):
    values = 1e-6 * 10 ** (0.3 * np.array([0, 1, 2, 4, 5]))
    text = "".join(f"{k}\t1.0\t{x:.6E}\t0.0\t50.0\n" for k, x in enumerate(values))
    table = read_out(saved(text, "renamed.txt"), outputs=1)
    np.testing.assert_allclose(table["parameter"], values, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "name", "options", "words"),
    [
        (EXTREMES, "a.minmax.out", {"outputs": 1}, "fits a bifurcation run with 2 outputs"),
        (EXTREMES, "a.minmax.out", {"outputs": 3}, "fits a bifurcation run with 2 outputs"),
        (SERIES, "a.out", {"outputs": 1}, "fits a bifurcation run with 2 outputs"),
        (SERIES, "a.out", {"outputs": 3, "parameter": "K"}, "no parameter follows"),
        (SERIES, "a.out", {"outputs": ["K", "N"], "parameter": "K"}, "own column 'K'"),
        (SERIES, "a.out", {"outputs": {"food": 7}}, "line 1: expected 9"),
        (SERIES + "31.00 4\n", "a.out", {"outputs": 2}, "line 6: expected 4"),
        ("0 1 5\n1 2 4\n2 3 7\n", "a.out", {"outputs": 1}, "ignore_surplus"),
        ("0 1 5\n1 2 5\n2 3 5\n", "a.out", {"outputs": 1}, "ignore_surplus"),
        (MEANS, "a.minmax.out", {"outputs": 2}, "minima and one of maxima"),
        (MEANS.replace("\t8\t", "\t1\t"), "a.avg.out", {"outputs": {"a": 0}}, "more than one"),
    ],
)
def test_no_other_column_is_taken_for_the_parameter(saved, text, name, options, words):
    with pytest.raises(ebt.InputError, match=words):
        read_out(saved(text, name), **options)


def test_it_is_drawn_beside_attractors(saved):
    path = saved(SERIES, "run.out")
    found = ebt.attractors(HarvestedLogistic(), {"r": [0.5, 0.6]}, transient=40)
    for name in (None, "r"):
        table = read_out(path, outputs=["stock", "other"], parameter=name)
        (line,) = (x for x in ebt.plot.attractors(found, beside=table).lines if x.get_zorder() == 1)
        assert line.get_label() == "run.out"
        assert line.get_xydata()[[0, -1]].tolist() == [[0.1, 1.5], [0.3, 3.9]]
    with pytest.raises(ebt.InputError, match="Unknown column 'r'"):
        ebt.plot.attractors(found, beside=read_out(path, outputs=["stock", "n"], parameter="K"))
    with pytest.raises(ebt.InputError, match="variation"):
        ebt.plot.attractors(found, beside=read_out(saved(MEANS, "a.var.out"), outputs={"stock": 0}))


def test_the_commands(saved, tmp_path, capsys):
    path, picture = str(saved(EXTREMES, "run.minmax.out")), tmp_path / "both.svg"
    line = "attractors harvested-logistic --grid r=0.5,0.6 --transient 40 --beside"
    words = [*line.split(), path]
    assert main([*words, "--beside-outputs", "stock=1", "--plot", str(picture)]) == 0
    assert "run.minmax.out" in picture.read_text(encoding="utf-8")
    assert main(words) == 1
    assert main(["compare", "harvested-logistic", path, "--outputs", "stock,other"]) == 1
    assert "ebtjax attractors --beside" in capsys.readouterr().err
