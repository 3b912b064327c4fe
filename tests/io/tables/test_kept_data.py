"""Dated files that belong together, long tables, size classes in headers, and rows of totals."""

import warnings

import numpy as np
import pandas as pd
import pytest

import ebtjax as ebt
from ebtjax._data.observed import in_columns
from ebtjax._engine.export import describe_values
from ebtjax.io import read_forcing, read_members, read_start, read_table
from ebtjax.models import Daphnia

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LAKE = "date,K\n2024-01-01,1\n2024-12-31,2\n"
COUNTS = "date,food\n2024-06-01,1\n2024-06-11,2\n"
OUTPUTS = ["food", "number", "length_histogram"]


class Yearly(Daphnia):
    time_unit = "y"


def prepared(data, model=None, outputs=OUTPUTS, **options):
    return in_columns(model or Daphnia(), data, outputs, ["series", "exposure"], options)


def observed(saved, text, **options):
    return read_table(saved(text, "data.csv"), names=OUTPUTS, required=["time"], **options)


def forced(saved, text=LAKE, model=None, **options):
    model = model or Daphnia()
    return model.replace(**read_forcing(saved(text), model, **options))


@pytest.mark.parametrize("use", [ebt.likelihood, lambda *given: ebt.fit(*given, free=["mu"])])
def test_two_origins_are_refused(saved, use):
    words = "2024-01-01 in the forcing of K, but 2024-06-01 in the data.*origin='2024-01-01'"
    with pytest.raises(ebt.InputError, match=words):
        use(forced(saved), observed(saved, COUNTS))


def test_one_origin_is_accepted(saved):
    data = observed(saved, COUNTS, origin="2024-01-01")
    assert prepared(data[data["food"] > 0], forced(saved))[0]["time"].tolist() == [152, 162]


def test_dates_and_plain_times_need_a_stated_origin(saved):
    plain, by_hand = {"time": [0, 1], "food": [1, 2]}, Daphnia(K=ebt.Table([0, 99], [1, 2]))
    for data, model in ((plain, forced(saved)), (observed(saved, COUNTS), by_hand)):
        with pytest.raises(ebt.InputError, match="cannot be aligned"):
            prepared(data, model)
    assert prepared(plain, forced(saved, origin="2024-01-01"))[0] is plain
    data = observed(saved, COUNTS, origin="2024-05-31")
    assert prepared(data, by_hand)[0]["time"].tolist() == [1, 11]


def test_dates_in_another_unit_than_the_models_are_refused(saved):
    with pytest.raises(ebt.InputError, match="time_unit='year'"):
        prepared(observed(saved, COUNTS), Yearly())
    with pytest.raises(ebt.InputError, match="same time_unit"):
        prepared(observed(saved, COUNTS, time_unit="week"), forced(saved))


def test_two_forcing_files_share_an_origin(saved):
    later = "date,mu\n2024-02-01,0.1\n2024-03-01,0.2\n"
    assert forced(saved, later, forced(saved)).mu.times == (31, 60)
    apart = forced(saved).replace(**read_forcing(saved(later), Daphnia()))
    with pytest.raises(ebt.InputError, match="Time 0 is"):
        ebt.simulate(apart, [0, 1])


def test_forcing_that_is_replaced_leaves_no_origin_behind(saved):
    again = forced(saved, "date,K\n2024-01-03,1\n2024-01-05,2\n", forced(saved))
    assert again.K.times == (0, 2)


def test_a_store_knows_a_dated_table_as_before(saved):
    described = describe_values(forced(saved))["K"]
    assert list(described) == ["forcing", "times", "values", "interpolation"]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("Date,food\n45293,1\n45300,2\n", 2),
        ("date;food\n45293,25;1\n45300,5;2\n", 2),
        ("date,food\n2024-01-01,1\n45293,2\n", 3),
    ],
)
def test_serial_numbers_are_named(saved, text, line):
    with pytest.raises(ebt.InputError, match=f"line {line}: '45293.*serial number.*2024-01-02"):
        observed(saved, text)


def test_further_columns_of_forcing(saved):
    text = "date,oxygen,K,station\n2024-01-01,9.5,1,a\n2024-01-03,,2,a\n"
    with pytest.warns(UserWarning, match="only K is read.*not oxygen, station"):
        assert forced(saved, text).K.values.tolist() == [1, 2]
    model = forced(saved, "day,Chl,K,rhoo\n0,3,1,1\n2,4,1,1\n", columns={"K": "chl", "time": "day"})
    assert (model.K.times, model.K.values.tolist()) == ((0, 2), [3, 4])


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("time,K,mu (1/d)\n0,1,1\n1,1,1", None, "Unknown column 'mu .1/d.'"),
        ("time,chl\n0,1\n1,1", None, 'no column of a parameter.*"NAME": "chl"'),
        ("time,chl\n0,1\n1,1", {"K": "chla"}, "Unknown column 'chla'"),
        ("time,chl\n0,1\n1,1", {"Q": "chl"}, "Unknown parameter 'Q'"),
        ("time,name,value\n0,K,1\n0,mu,-1\n1,K,1\n1,mu,1", None, "line 3: mu = -1"),
        ("time,name,value\n0,K,1\n1,K,high", None, "line 3: 'high'"),
        ("time,name,low,high\n0,K,1,2\n1,K,1,2", None, "'low', 'high' holds the values"),
        ("time,name,value\n0,K,1\n1,K,2\n2,,3", None, "value 3.0 has no name"),
    ],
)
def test_forcing_that_cannot_be_used(saved, text, columns, words):
    with pytest.raises(ebt.InputError, match=words):
        forced(saved, text, columns=columns)


def test_long_forcing(saved):
    model = forced(saved, "time;what;x\n0;K;1,10\n0;MU;0,3\n2;K;1,1\n1;MU;0,4\n")
    assert (model.K.times, model.K.values.tolist()) == ((0, 2), [1.1, 1.1])
    assert (model.mu.times, model.mu.values.tolist()) == ((0, 1), [0.3, 0.4])


@pytest.mark.parametrize("form", [pd.DataFrame, dict, lambda x: pd.DataFrame(x).set_index("time")])
def test_a_long_table_keeps_series_settings_and_replicates(form):
    long = {
        "variable": ["food", "food", "Number", "food", "food"],
        "time": [0, 1, 1, 1, 1],
        "series": ["a", "a", "a", "a", "b"],
        "K": [7, 7, 7, 7, 8],
        "reading": [1.0, 2.0, 3.0, 4.0, 5.0],
    }
    wide = pd.DataFrame(prepared(form(long))[0]).fillna(-1)
    assert list(wide) == ["time", "series", "K", "food", "number"]
    rows = [[0, "a", 7, 1, -1], [1, "a", 7, 2, -1], [1, "a", 7, 4, 3], [1, "b", 8, 5, -1]]
    assert wide.to_numpy().tolist() == rows


def test_a_long_table_of_classes(saved):
    text = "time,class,value\n0,1-2,5\n0,2-4,6\n1,2-4,8\n1,1-2,7\n"
    columns, options = prepared(observed(saved, text))
    assert options["histogram"]["length"].tolist() == [1, 2, 4]
    assert [list(columns[f"length_histogram[{k}]"]) for k in (0, 1)] == [[5, 7], [6, 8]]


@pytest.mark.parametrize("title", ["", "Pond 3, 2024\n\n"])
@pytest.mark.parametrize(
    ("header", "edges"),
    [
        ("date,0.5-1,1-2.5,2.5-4", [0.5, 1, 2.5, 4]),
        ('"date","0.5-1","1-2.5","2.5-4"', [0.5, 1, 2.5, 4]),
        ("date;0,5–1 mm;1–2,5 mm;2,5–4 mm", [0.5, 1, 2.5, 4]),
        ('date,"(0.5,1]","(1,2.5]","(2.5,4]"', [0.5, 1, 2.5, 4]),
        ("date,length_1e-05_to_1,length_1_to_2.5,length_2.5_to_4", [1e-5, 1, 2.5, 4]),
        ("date,10-19,20-29,30-39", [10, 20, 30, 40]),
        ("date,1.0-1.4,1.5-1.9,2.0-2.4", [1, 1.5, 2, 2.5]),
        ("date,<1,1-2,2+", [0, 1, 2, 2e6]),
        ("date,10,20,30", [10, 20, 30, 40]),
        ('"date","10","20","30"', [10, 20, 30, 40]),
        ("date\t0.5\t1.0\t1.5", [0.5, 1, 1.5, 2]),
        ("date,X10,X20,X30", [10, 20, 30, 40]),
    ],
)
def test_headers_that_are_class_limits(saved, title, header, edges):
    separator = header.removeprefix('"date"').removeprefix("date")[0]
    rows = "\n2024-05-01,5,6,7\n2024-05-03,3,0,1\n".replace(",", separator)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        columns, options = prepared(observed(saved, title + header + rows))
    assert len(caught) == (not any(mark in header for mark in "-–(_"))
    np.testing.assert_allclose(options["histogram"]["length"], edges)
    assert {name: list(x) for name, x in columns.items()} == {
        "time": [0, 2],
        "length_histogram[0]": [5, 3],
        "length_histogram[1]": [6, 0],
        "length_histogram[2]": [7, 1],
    }


def test_class_limits_are_a_header_without_known_names(saved):
    table = read_table(saved("day,10,20,30\n1,5,6,7\n2,3,0,1\n"))
    assert table.to_dict("list") == {"day": [1, 2], "10": [5, 3], "20": [6, 0], "30": [7, 1]}


@pytest.mark.parametrize("edges", [[10, 20, 30], [5, 15, 25], [0, 10, 20]])
def test_given_edges_tell_lower_limits_midpoints_and_upper_limits(edges):
    columns, _ = prepared({"time": [0], 20: [6], 10: [5]}, histogram={"length": edges})
    assert (columns["length_histogram[0]"], columns["length_histogram[1]"]) == ([5], [6])


def test_a_class_without_a_column_is_not_observed():
    columns, options = prepared({"time": [0], "length_0_to_1": [5], "length_2_to_3": [6]})
    assert options["histogram"]["length"].tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(np.ravel(list(columns.values())), [0, 5, np.nan, 6])


@pytest.mark.parametrize(
    ("headers", "edges", "words"),
    [
        (["1-2", "2-3"], [1, 2.5, 3], "not the classes of histogram"),
        (["1-3", "2-4"], None, "overlap"),
        (["1-2 cm", "2-3 cm"], None, "in cm, but the model's length is in mm"),
    ],
)
def test_classes_that_do_not_fit(headers, edges, words):
    with pytest.raises(ebt.InputError, match=words):
        prepared(
            {"time": [0]} | dict.fromkeys(headers, (1,)), histogram=edges and {"length": edges}
        )


def test_classes_are_left_alone_if_other_outputs_are_chosen():
    data = {"time": [0], "food": [1], "1-3": [1], "2-4": [1]}
    assert prepared(data, outputs=["food"]) == (data, {})


@pytest.mark.parametrize("headers", ["number;food", "10-20;20-30"])
def test_thousands_in_a_column_that_the_reader_was_not_asked_for(saved, headers):
    path = saved(f"time;{headers}\n0;12;1\n1;1.500;2\n")
    with pytest.raises(ebt.InputError, match=r"may mean 1\.5 or 1500"):
        prepared(read_table(path, names=["time"]))
    data, _ = prepared(read_table(path, names=["time"], decimal=","))
    assert 1500 in pd.DataFrame(data).to_numpy()


def test_a_missing_integer_from_r():
    columns, _ = prepared(pd.DataFrame({"time": [0, 1], "number": np.int32([4, -(2**31)])}))
    np.testing.assert_array_equal(columns["number"], [4, np.nan])


def test_blank_counts_and_words_among_them(saved):
    with pytest.warns(UserWarning, match="write 0"):
        prepared(observed(saved, "time,1-2,2-3\n0,4,\n1,2,3\n"))
    with pytest.raises(ebt.InputError, match="line 3: 'many'"):
        observed(saved, "time,1-2,2-3\n0,4,1\n1,2,many\n")


@pytest.mark.parametrize(
    "last", ["Total,0.37,0.75", "MEAN:,0.123,0.25", "alle,0.37,0.75", ",0.12333333,0.25"]
)
def test_a_row_of_totals_is_named_and_kept(saved, last):
    path = saved(f"site,mu,K\nnorth,0.1,0.2\nsouth,0.12,0.3\neast,0.15,0.25\n{last}\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert len(read_members(path, Daphnia(), labels=["site"] if last[0] != "," else [])) == 4
    assert "line 5: this row looks like a total" in str(caught[-1].message)


def test_totals_among_cohorts_and_none_in_a_grid(saved):
    with pytest.warns(UserWarning, match="line 5.*read as a cohort"):
        read_start(saved("number,length\n1,1\n2,1\n4,2\n7,4\n"), Daphnia())
    assert len(read_members(saved("mu\n0.1\n0.2\n0.3\n"), Daphnia())) == 3
