"""Columns that the model lacks, which may be i-states or i-constants of EBTtool's."""

import pytest

import ebtjax as ebt
from ebtjax.io import read_cvf, read_ebttool, write_ebttool

BIFURCATION = [0, 0.1, 2, 0, 0, 0]


class Grower(ebt.Model):
    k: float = 1.0
    i_state, i_constants = {"size": ""}, {"born": ""}
    environment = {"food": "", "light": ""}
    settings = ebt.Settings(cycle=1.0, capacity=4)

    def start(self):
        return {"food": 1.0, "light": 3.0, "number": 1.0, "size": 0.0, "born": 0.0}

    def birth(self, env):
        return {"size": 0.0, "born": 0.0}

    def growth(self, i, env):
        return {"size": self.k}

    def dynamics(self, env):
        return {"food": 0.0, "light": 0.0}


def controls(saved, states, tail=(), labels=("a", "b")):
    lines = [f'"setting" {x}' for x in (1e-8, 1, 1e-6, 10, 1, 0, 0)]
    lines += [f'"{label}" 0' for label in labels for _ in range(states)]
    return saved("\n".join([*lines, '"k" 0.7', *(f'"c" {x}' for x in tail)]), "a.cvf")


@pytest.mark.parametrize("tail", [(), BIFURCATION])
@pytest.mark.parametrize("states", [1, 2, 3])
def test_skipped_columns_are_what_the_cvf_shows(saved, states, tail):
    isf = saved("0 1 2\n\n10 0.5 98 1.797693E+308 7 99\n", "a.isf")
    order = ["size", None, None, "born", None]
    found = read_ebttool(Grower(), isf=isf, cvf=controls(saved, states, tail), i_states=order)
    assert (found.model.k, found.start["size"], found.start["born"]) == (0.7, [0.5], [7])


def test_six_lines_may_be_tolerances_or_a_bifurcation_run(saved):
    order = {"i_states": ["size", None, None, None, "born"], "parameters": ["k"]}
    assert read_ebttool(Grower(), cvf=controls(saved, 4), **order).model.k == 0.7
    labelled = controls(saved, 1, BIFURCATION, ("Relative tolerance", "Absolute tolerance"))
    assert read_ebttool(Grower(), cvf=labelled, **order).model.k == 0.7
    bare = controls(saved, 1, BIFURCATION)
    with pytest.raises(ebt.InputError, match="I_STATE_DIM as i_state_dim="):
        read_ebttool(Grower(), cvf=bare, **order)
    assert read_ebttool(Grower(), cvf=bare, i_state_dim=1, **order).model.k == 0.7


def test_a_constant_of_the_model_may_be_an_i_state_there(saved):
    assert read_ebttool(Grower(), cvf=controls(saved, 2), i_states=["born", "size"]).model.k == 0.7
    assert read_ebttool(Grower(), cvf=controls(saved, 2), i_state_dim=2).model.k == 0.7


def test_a_written_cvf_has_tolerances_for_the_i_states_alone(tmp_path):
    final, path = ebt.simulate(Grower(), [0, 1]).final, tmp_path / "a.cvf"
    given = {"cvf": path, "times": [1, 2], "i_states": ["size", None, "born"], "overwrite": True}
    with pytest.warns(UserWarning, match="tolerances for 2 i-states"):
        write_ebttool(Grower(k=0.7), final, **given)
    write_ebttool(Grower(k=0.7), final, i_state_dim=1, **given)
    assert read_cvf(path, parameters=["k"], i_state_dim=1).parameters == {"k": 0.7}


def test_the_models_start_completes_a_short_first_line(saved):
    with pytest.warns(UserWarning, match="last 1 are read as missing"):
        found = read_ebttool(Grower(), isf=saved("0 0.2\n\n10 0.5 0\n", "a.isf"))
    run = ebt.simulate(Grower(), [0, 1], start=found.start)
    assert (run["food"][0], run["light"][0], run["number"][0]) == (0.2, 3, 10)
