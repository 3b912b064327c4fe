import numpy as np
import pytest

from ebtjax._errors import InputError
from ebtjax.io import (
    read_cvf,
    read_isf,
    read_out,
    write_isf,
)
from ebtjax.io._ebttool.controls import EbtToolBifurcation
from ebtjax.io._ebttool.states import EbtToolCohorts, EbtToolState

ISF = "5 2.5\n\n10\t20.0 0.5\n3.0E+01  -1 .25\n\n\n0.000000\t0.000000\t0.000000"
DIMENSIONS = {"environ_dim": 2, "i_state_dim": 1, "i_const_dim": 1, "population_nr": 2}
CVF = """\
"Accuracy" 1.0E-8
"Cycle" 0.5
"Zero" 1e-5
# lines like this 1 are skipped
"End"\t100
Output every 2
"States, 0 for none" 0

"Fewest individuals" 0.1 0.2
"Relative tolerance #0" 1 2
"                   #1" 3 4
"Absolute tolerance #0" 5 6
"                   #1" 7 8
"[0] mu = 0.3" -0.11 1/d
"[1] K" 8.3 # was 9"""
BIFURCATION = '\n"a" 1\n"b" 0.1\n"c" 12\n"d" 0\n"e" 50\n"f" 0\n'
CONTROLS = {"parameters": ["mu", "K"], "i_state_dim": 2, "population_nr": 2}


@pytest.mark.parametrize(
    "content",
    [
        ISF,
        ISF.replace("\n", "\r\n"),
        ISF.replace("\n\n", "\nfish\n"),
        ISF.replace(" 2.5\n", "\n2.5"),
    ],
)
def test_state(saved, content):
    state = read_isf(saved(content), **DIMENSIONS)
    assert (state.time, state.environment.tolist()) == (5, [2.5])
    first, empty = state.populations
    assert first.number.tolist() == [10, 30]
    assert (first.i_states.tolist(), first.i_constants.tolist()) == ([[20], [-1]], [[0.5], [0.25]])
    assert empty.i_states.shape == (0, 1)


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        (ISF, {"environ_dim": 1}, "line 1: expected 1"),
        (ISF, {"i_state_dim": 2}, "line 3: expected 4.*lower i_const_dim"),
        (ISF, {"i_const_dim": 0}, "line 3: .* ignore_surplus=True"),
        (ISF, {"population_nr": 1}, "holds 2 population.*, from line 3, 7"),
        (ISF, {"i_state_dim": -1}, "i_state_dim must be"),
        (ISF.replace("0.5", "0,5"), {}, "line 3: '0,5' is not a number"),
        (ISF.replace("20.0", "NAN"), {}, "line 3: .* finite"),
        (ISF.replace("10", "-10"), {}, "line 3: .* negative"),
        ("# run 2\n" + ISF, {}, "line 1: .* comment"),
        ("", {}, "line 1: expected 2"),
    ],
)
def test_states_that_do_not_fit(saved, content, changes, message):
    with pytest.raises(InputError, match=message):
        read_isf(saved(content), **DIMENSIONS | changes)


def test_what_short_lines_lack_is_missing(saved):
    with pytest.warns(UserWarning, match="line 1: expected 3 values"):
        state = read_isf(saved("0 0.2\n\n10 0.5\n"), environ_dim=3, i_state_dim=1)
    np.testing.assert_array_equal(state.environment, [0.2, np.nan])
    assert state.populations[0].number.tolist() == [10]
    with pytest.warns(UserWarning, match="line 4: i-constants are lacking"):
        state = read_isf(saved(ISF.replace(" .25", "")), **DIMENSIONS)
    np.testing.assert_array_equal(state.populations[0].i_constants, [[0.5], [np.nan]])


def test_surplus_columns_are_dropped_on_request(saved):
    state = read_isf(saved(ISF), **DIMENSIONS | {"i_const_dim": 0}, ignore_surplus=True)
    assert state.populations[0].i_states.tolist() == [[20], [-1]]


def test_written_state(tmp_path):
    full = EbtToolCohorts(np.array([0.1 + 0.2]), np.array([[1e-30]]), np.array([[np.nan]]))
    empty = EbtToolCohorts(np.empty(0), np.empty((0, 1)), np.empty((0, 1)))
    state, path = EbtToolState(5.0, np.array([2.5]), (empty, full)), tmp_path / "run.isf"
    write_isf(state, path)
    assert path.read_text(encoding="utf-8") == (
        "5.0\t2.5\n\n0.0\t0.0\t0.0\n\n0.30000000000000004\t1e-30\t1.7976931348623157e+308\n\n"
    )
    assert np.isnan(read_isf(path, **DIMENSIONS).populations[1].i_constants[0, 0])
    with pytest.raises(InputError, match="overwrite"):
        write_isf(state, path)


@pytest.mark.parametrize(
    ("i_states", "message"), [([[np.nan]], "finite"), ([1], "shape"), ([[1 / 3] * 200], "a line")]
)
def test_states_that_ebttool_would_misread_are_not_written(tmp_path, i_states, message):
    state = EbtToolState(0, np.empty(0), (EbtToolCohorts(np.ones(1), np.array(i_states)),))
    with pytest.raises(InputError, match=message):
        write_isf(state, tmp_path / "run.isf")


def test_controls(saved):
    read = read_cvf(saved(CVF), **CONTROLS)
    assert (read.accuracy, read.cycle, read.zero_tolerance) == (1e-8, 0.5, 1e-5)
    assert (read.max_time, read.output_interval, read.state_interval) == (100, 2, 0)
    assert read.minimum_number.tolist() == [0.1, 0.2]
    assert read.relative_tolerances.tolist() == [[1, 3], [2, 4]]
    assert read.absolute_tolerances.tolist() == [[5, 7], [6, 8]]
    assert read.parameters == {"mu": -0.11, "K": 8.3}
    assert (read.labels["mu"], read.bifurcation) == ("[0] mu = 0.3", None)
    bifurcation = read_cvf(saved(CVF + BIFURCATION), **CONTROLS).bifurcation
    assert bifurcation == EbtToolBifurcation("K", 0.1, 12, False, 50, 0)


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        (CVF, {"parameters": 3}, "1 missing"),
        (CVF, {"parameters": 1}, "1 too many"),
        (CVF, {"parameters": 4, "i_state_dim": 1}, "tolerances for 2 i-states"),
        (CVF, {"population_nr": 3}, "line 9: expected 3"),
        (CVF, {"population_nr": 1}, "line 9: .* ignore_surplus"),
        (CVF + '\n"p" 0.5' * 6, {}, "line 16: .* not bifurcation settings"),
        (CVF.replace('"[1] K"', "K1"), {}, "line 15: .* double quotes"),
        (CVF.replace('"[1] K"', '"K'), {}, "line 15: .* not closed"),
        (CVF.replace("8.3", "8,3"), {}, "line 15: '8,3'"),
        (CVF.replace("8.3", "1/3"), {}, "line 15: '1/3'"),
    ],
)
def test_controls_that_do_not_fit(saved, content, changes, message):
    with pytest.raises(InputError, match=message):
        read_cvf(saved(content), **CONTROLS | changes)


def test_output(saved):
    path = saved("0.00\t1.5\t2.0E+04\n1.00\t-NAN\t1.797693E+308")
    table = read_out(path, outputs=["food", "number"])
    assert list(table) == ["time", "food", "number"]
    np.testing.assert_array_equal(table, [[0, 1.5, 2e4], [1, np.nan, np.nan]])
    with pytest.raises(InputError, match="line 1: expected 4"):
        read_out(path, outputs=3)


def test_appended_runs_are_not_mixed(saved):
    path = saved("0 1\n1 2\n0 3\n1 4\n")
    with pytest.raises(InputError, match=r"line 3: .* 2 runs"):
        read_out(path, outputs=1)
    assert read_out(path, outputs=1, run=-1)["output[0]"].tolist() == [3, 4]
    with pytest.raises(InputError, match="no run=2"):
        read_out(path, outputs=1, run=2)


def test_files_of_two_populations_and_a_bifurcation_run(disease_files):
    state = read_isf(disease_files["isf"], **DIMENSIONS | {"i_state_dim": 2})
    assert [len(cohorts.number) for cohorts in state.populations] == [356, 0]
    assert state.populations[0].number[-1] == 26614.43
    read = read_cvf(disease_files["cvf"], **CONTROLS | {"parameters": 17})
    assert read.parameters["parameter[5]"] == 0.75
    assert read.bifurcation == EbtToolBifurcation("parameter[16]", 2e-5, 6e-3, False, 0, 0)


def test_files_as_debtool_writes_them(saved):
    """Its .isf has one i-state more than its .cvf, and ends in a space."""
    cohort = "".join(f"{x:.4e} " for x in (1, 0, 0.2, 0.5, 0.005, 63085, 0, 8e-4, 3e-6, 1))
    isf = saved("0.0000e+00 0.0000e+00\n\n" + cohort, "deb.isf")
    lines = [f'"Setting {k}" 1.000e+00' for k in range(7)]
    for kind in ("Relative", "Absolute"):
        lines += [f'"{kind} tolerance for [E_{k}]" 1.000e-07' for k in range(8)]
    lines += ["", *(f'"{{p_{k}}}, J/d.cm^2" {k:5}' for k in range(35)), '"N, -" -0.03653']
    cvf = saved("\n".join(lines) + "\n", "deb.cvf")
    state = read_isf(isf, environ_dim=2, i_state_dim=9)
    assert state.populations[0].i_states[0, 4] == 63085
    with pytest.raises(InputError, match=r"2 missing.* for 8 i-states"):
        read_cvf(cvf, parameters=36, i_state_dim=9)
    read = read_cvf(cvf, parameters=36, i_state_dim=8)
    assert read.parameters["parameter[35]"] == -0.03653
