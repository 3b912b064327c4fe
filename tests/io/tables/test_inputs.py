import pytest

import ebtjax as ebt
from ebtjax.io import read_forcing, read_members, read_start
from ebtjax.models import Daphnia


class Prey(ebt.Population):
    i_state = {"length": "mm"}

    def birth(self, env):
        return {"length": 1.0}

    def growth(self, i, env):
        return {"length": 1.0}


class Pair(ebt.Model):
    def populations(self):
        return {"roach": Prey(), "perch": Prey()}


def test_members_with_labels_and_starts(saved):
    path = saved("member;MU; start.food ;id;notes\n0;0,1;2;007;\n1;0,2;3;;\n")
    table = read_members(path, Daphnia(), labels=["id"])
    assert table.to_dict("list") == {"mu": [0.1, 0.2], "start.food": [2, 3], "id": ["007", ""]}


def test_populations_of_different_lengths_share_a_start_table(saved):
    path = saved("roach_number,roach_length,perch_number,perch_length\n1,2,3,4\n5,6,,\n")
    start = {name: x.tolist() for name, x in read_start(path, Pair()).items()}
    assert list(start.values()) == [[1, 5], [2, 6], [3], [4]]


def test_forcing_is_sorted_and_skips_gaps(saved):
    forcing = read_forcing(saved("time,K,mu\n2,3,0.1\n0,1,0.2\n1,2,NA\n"), Daphnia())
    assert (forcing["K"].times, forcing["K"].values.tolist()) == ((0, 1, 2), [1, 2, 3])
    assert forcing["mu"].times == (0, 2)


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (read_members, "muu,K\n0.1,1", "Did you mean 'mu'"),
        (read_members, "K,gama\n1,0.1\n2,oops", "Did you mean 'gamma'"),
        (read_members, "K,resorce\n1,logistic", "Did you mean 'resource'"),
        (read_members, "K,resource\n1,logistic", "is an option"),
        (read_members, "K,food\n1,2", "start.food"),
        (read_members, "K,mu\n1,0.1\n1,-2", "line 3: mu = -2"),
        (read_members, "K,mu\n1,0.1\n1,", "line 3"),
        (read_start, "number,lenght\n1,2", "Did you mean 'length'"),
        (read_start, "number,length\n1,2\n3,", "line 3: the cohort has no length"),
        (read_start, "number,length\n-1,2", "line 2: number = -1"),
        (read_start, "number,length,food\n1,2,3\n1,2,4", "food needs one value"),
        (read_forcing, "time,K,rhoo\n0,1,1\n1,1,1", "Did you mean 'rho'"),
        (read_forcing, "time,K\n0,1\n0,2", "line 3: K has this time twice"),
    ],
)
def test_a_slip_is_refused(saved, read, text, words):
    with pytest.raises(ebt.InputError, match=words):
        read(saved(text), Daphnia())


def test_an_unused_column_of_text_is_named(saved):
    with pytest.warns(UserWarning, match="'remark' is not used"):
        read_start(saved("number,length,remark\n1,2,big\n"), Daphnia())


def test_dates_need_a_known_unit_of_time(saved):
    class Unitless(Daphnia):
        time_unit = ""

    path = saved("date,K\n2024-01-01,1\n2024-01-15,2\n")
    with pytest.raises(ebt.InputError, match="time_unit"):
        read_forcing(path, Unitless())
    assert read_forcing(path, Unitless(), time_unit="week")["K"].times == (0, 2)
