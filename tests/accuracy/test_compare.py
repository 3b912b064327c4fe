import numpy as np
import pandas as pd
import pytest

import ebtjax as ebt
from ebtjax import plot
from ebtjax.models import HarvestedLogistic

TIMES = np.arange(25) / 8


def exact(times):
    return 1000 / (1 + np.exp(-0.5 * times) * 2 / 3)


@pytest.fixture(scope="module")
def run():
    return ebt.simulate(HarvestedLogistic(), TIMES)


def test_a_planted_deviation_is_found(run):
    stock = exact(TIMES)
    stock[8] += 5
    result = ebt.compare(run, pd.DataFrame({"time": TIMES, "stock": stock, "site": "A"}))
    share = 5 / stock.max()
    assert result.errors == {"stock": pytest.approx(share, rel=1e-4)}
    expected = {"error": share, "at_time": 1, "rms": share / 5, "bias": -share / 25, "points": 25}
    assert result.to_pandas().set_index("output").loc["stock"].to_dict() == pytest.approx(
        expected, rel=1e-3
    )
    assert "match no output: site" in repr(result)


def test_columns_are_renamed_and_rows_lined_up(run):
    times = np.array([0, 0.3, 1, 1, 2, 3, 4])
    stock = exact(times) * [1, 9, 9, 1, np.nan, 1, 9]
    result = ebt.compare(run, {"t": times, "N": stock}, columns={"time": "t", "stock": "N"})
    np.testing.assert_array_equal(result.pairs["stock"].times, [0, 1, 3])
    assert result.error < 1e-7
    assert [note[-2] for note in result.notes] == ["1", "2"]


def test_times_printed_with_two_decimals_are_matched_and_said_to_be(run):
    result = ebt.compare(run, {"time": TIMES.round(2), "stock": exact(TIMES)})
    assert len(result.pairs["stock"].times) == len(TIMES)
    assert result.error < 1e-7
    assert "rounded" in repr(result)


def test_zeros_agree_only_with_zeros(run):
    assert ebt.compare(run, run).errors == {"stock": 0, "harvest": 0}
    assert ebt.compare(run, {"time": TIMES, "stock": 0 * TIMES}).error == np.inf


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        ("other.csv", None, "read_table"),
        ({"time": TIMES, "N": TIMES}, None, "columns="),
        ({"time": TIMES, "N": TIMES}, {"stok": "N"}, "Did you mean 'stock'"),
        ({"time": TIMES, "N": TIMES}, {"stock": "n"}, "Did you mean 'N'"),
        ({"time": TIMES + 0.003, "stock": TIMES}, None, "share no time"),
        ({"time": TIMES[::-1], "stock": TIMES}, None, "turn back"),
        ({"time": TIMES, "stock": TIMES[1:]}, None, "one value for each"),
        ({"time": [0, 1], "stock": ["a", "b"]}, None, "plain numbers"),
        ({"time": [0, 1], "stock": [np.nan, np.nan]}, None, "no value of stock"),
        ({"time": [], "stock": []}, None, "share no time"),
    ],
)
def test_unusable_tables_are_refused(run, table, columns, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.compare(run, table, columns=columns)


def test_a_failed_run_is_refused():
    failed = ebt.simulate(HarvestedLogistic(r=1e4), TIMES, step_error=np.inf, check=False)
    with pytest.raises(ebt.SolverError, match="cannot be compared"):
        ebt.compare(failed, {"time": TIMES, "stock": TIMES})


def test_the_plot_shows_both_series_and_their_deviation(run):
    result = ebt.compare(run, {"time": TIMES, "stock": 2 * exact(TIMES)})
    series, deviations = plot.compare(result)
    assert series.get_ylabel() == "stock (t)"
    np.testing.assert_allclose(series.lines[1].get_ydata(), 2 * exact(TIMES))
    assert deviations.lines[0].get_ydata()[-1] == pytest.approx(-0.5)
    with pytest.raises(ebt.InputError, match="2 axes"):
        plot.compare(result, ax=series)
