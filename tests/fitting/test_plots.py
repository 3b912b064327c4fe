import matplotlib.pyplot as plt
import numpy as np
import pytest

import ebtjax as ebt
from ebtjax import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_fit_shows_the_curve_the_data_and_the_residuals(fitted, noisy, exact):
    top, bottom = plot.fit(fitted)[:, 0]
    (times, curve), (_, data) = (line.get_data() for line in top.lines)
    np.testing.assert_allclose(curve, exact(times, *fitted.parameters.values()), rtol=1e-5)
    np.testing.assert_array_equal(data, noisy["stock"])
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), fitted.residuals["residual"])
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("stock (g)", "time (d)")
    with pytest.raises(ebt.InputError, match="2 rows"):
        plot.fit(fitted, ax=top)


def test_profile_marks_the_threshold(fitted):
    ax = plot.profile(fitted.profile("K"))
    assert ax.lines[1].get_ydata()[0] == pytest.approx(-1.9207, abs=1e-4)  # χ²(1) at 95%, halved
    assert ax.get_xlabel() == "K (g)"


def test_sensitivity_has_a_line_for_each_parameter_and_change(growth, times):
    ax = plot.sensitivity(ebt.sensitivity(growth, times, ["r", "K"], change=[-0.2, 0.2]))
    assert ax.get_legend_handles_labels()[1] == ["r -20%", "r +20%", "K -20%", "K +20%"]
