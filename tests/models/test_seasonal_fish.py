import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ebtjax._accuracy.measures import worst_error
from ebtjax._verify import cases
from ebtjax.models import SeasonalFish

pytestmark = pytest.mark.slow

CASE = cases()["seasonal-fish"]


def test_a_strong_year_class_starves_its_parents():
    run = CASE.run()
    spawning = np.flatnonzero(np.diff(run["number"]) > 0)[0] + 1
    assert run["time"][spawning] % 90 == 0
    assert run["number_adult"][spawning] > 0
    assert run["number_adult"][spawning + 9] == 0


@pytest.mark.parametrize(
    "model",
    [SeasonalFish(alpha=1.1, A_max=1e5, w_opt=17.42), SeasonalFish(cannibalism=True)],
    ids=["larvae starve", "cannibals"],
)
def test_other_regimes_match_scipy(model):
    answer = year_classes(model, CASE.times)
    assert worst_error(CASE.run(model), answer) < 1e-3
    assert worst_error(CASE.run(), answer) > 0.05


def year_classes(m, times):
    """One set of equations for each year class, halted at every maturation and last death."""
    x_b = m.w_b / (1 + m.q_j)
    newborn = np.array([[0.0], [x_b], [m.q_j * x_b]])  # rows: log number, irreversible, reserve
    time, food, adult = 0.0, m.K, np.array([False])
    fish = newborn + np.array([[np.log(1e-3)], [0], [0]])
    rows = []
    spawnings = m.season * np.arange(1, times[-1] // m.season + 1)
    for stop in np.union1d(times, spawnings):
        while time < stop:
            time, food, fish, adult = _until_event(m, (time, stop), food, fish, adult)
        if stop in spawnings:
            gonads = adult * np.maximum(fish[2] - m.q_j * fish[1], 0)
            fish[2] -= gonads
            if (larvae := m.k_r * gonads @ np.exp(fish[0]) / m.w_b) > 0:
                fish = np.hstack([fish, newborn + np.array([[np.log(larvae)], [0], [0]])])
                adult = np.append(adult, False)
        if stop in times:
            rows.append([food, np.exp(fish[0]).sum(), np.exp(fish[0]) @ (fish[1] + fish[2])])
    return dict(zip(("zooplankton", "number", "biomass"), np.transpose(rows), strict=True))


def _until_event(m, span, food, fish, adult):
    def margins(y):
        _, x, reserve = y[1:].reshape(3, -1)
        return np.concatenate([np.where(adult, 1.0, m.x_f - x), reserve / x - m.q_min])

    def event(t, y):
        return margins(y).min(initial=1.0)

    event.terminal = True
    first = np.append(food, fish)
    solved = solve_ivp(
        lambda t, y: _fish_rates(m, adult, y),
        span,
        first,
        "DOP853",
        events=event,
        rtol=1e-10,
        atol=1e-14,
    )
    y = solved.y[:, -1]
    food, fish = y[0], y[1:].reshape(3, -1)
    if solved.status == 1:
        has_died, which = divmod(margins(y).argmin(), len(adult))
        is_it = np.arange(len(adult)) == which
        fish, adult = (fish[:, ~is_it], adult[~is_it]) if has_died else (fish, adult | is_it)
    return solved.t[-1], food, fish, adult


def _fish_rates(m, adult, state):
    food, (log_number, x, y) = state[0], state[1:].reshape(3, -1)
    number, w = np.exp(log_number), (1 + m.q_j) * x
    on_plankton = m.A_max * (w / m.w_opt * np.exp(1 - w / m.w_opt)) ** m.alpha
    window = np.interp(np.cbrt(x / x[:, None]), [m.delta, m.phi, m.epsilon], [0, 1, 0])
    on_fish = m.cannibalism * m.beta * w[:, None] ** m.sigma * window  # cannibals in rows
    met = on_plankton * food + on_fish @ (number * (x + y)) / m.w_prey
    free = 1 / (1 + met * (m.xi_1 + m.xi_2 * w**-m.xi_3 * np.exp(m.xi_4 * w)))
    net = m.k_e * m.w_prey * met * free - m.m_1 * (x + y) ** m.m_2
    q = np.where(adult, m.q_a, m.q_j)
    kappa = np.where(net > 0, y / ((1 + q) * q * x), 0)
    deaths = m.mu + m.s * np.maximum(m.q_s * x / y - 1, 0) + (number * free) @ on_fish
    regrowth = m.rho * (m.K - food) - food * (on_plankton * free) @ number
    return np.concatenate([[regrowth], -deaths, kappa * net, (1 - kappa) * net])
