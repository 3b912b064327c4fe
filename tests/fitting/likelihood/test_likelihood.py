import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ebtjax as ebt

DENSITIES = {
    "normal": lambda y, mean: stats.norm.logpdf(y, mean, 0.3),
    "lognormal": lambda y, mean: stats.lognorm.logpdf(y, 0.3, scale=mean),
    "poisson": stats.poisson.logpmf,
    "negative_binomial": lambda y, mean: stats.nbinom.logpmf(y, 1 / 0.09, 1 / (1 + 0.09 * mean)),
}


@pytest.mark.parametrize("errors", DENSITIES)
def test_value_matches_scipy(growth, exact, times, errors):
    counts = np.round(exact(times))
    function = ebt.likelihood(growth, {"time": times, "stock": counts}, errors=errors)
    values = {"r": 0.45, "start.stock": 4} | ({} if errors == "poisson" else {"scale.stock": 0.3})
    expected = DENSITIES[errors](counts, exact(times, 0.45, 80, 4)).sum()
    assert function(values) == pytest.approx(expected, rel=1e-5)


def test_it_composes_with_jit_vmap_and_grad(growth, exact, times, noisy):
    data = {name: np.tile(x, 2) for name, x in noisy.items()}
    data |= {"series": np.repeat(["a", "b"], times.size)}
    function = ebt.likelihood(growth, data, step_error=np.inf)

    def ours(x):
        return function({"K@b": x[1], "K": x[0], "start.stock": x[2], "scale.stock": x[3]})

    def closed_form(x):
        means = np.concatenate([exact(times, 0.4, K, x[2]) for K in x[:2]])
        return stats.norm.logpdf(data["stock"], means, x[3]).sum()

    points = np.array([[70, 90, 4, 2.0], [-1, 90, 4, 2], [70, 90, 4, -2], [1e-4, 90, 4, 2]])
    heights, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(points)
    assert heights[0] == pytest.approx(closed_form(points[0]), rel=1e-5)
    np.testing.assert_allclose(slopes[0], optimize.approx_fprime(points[0], closed_form), 1e-4)
    assert heights[1:].tolist() == [-np.inf] * 3  # out of range twice, then a run that blows up


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"r": 0.4}, r'needs one number as "scale\.stock"'),
        ({"scale.stok": 1}, r"Did you mean 'scale\.stock'"),
        ({"scale.stock": 1, "rr": 1}, "parameter 'rr'"),
        ({"scale.stock": 1, "r": [0.1, 0.2]}, "use vmap"),
    ],
)
def test_bad_values_are_named(growth, noisy, values, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.likelihood(growth, noisy)(values)


@pytest.mark.slow
def test_nuts_samples_the_posterior_that_quadrature_gives(growth, exact, times, noisy):
    numpyro = pytest.importorskip("numpyro")
    from numpyro.distributions import LogNormal
    from numpyro.infer import MCMC, NUTS, init_to_median

    log_likelihood = ebt.likelihood(growth, noisy, cycle=0.25)

    def posterior():
        r = numpyro.sample("r", LogNormal(np.log(0.5), 0.3))
        K = numpyro.sample("K", LogNormal(np.log(70), 0.3))
        numpyro.factor("data", log_likelihood({"r": r, "K": K, "scale.stock": 2.0}))

    kernel = NUTS(posterior, init_strategy=init_to_median)
    sampler = MCMC(kernel, num_warmup=200, num_samples=800, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0))

    grid = dict(
        zip("rK", np.meshgrid(np.linspace(0.3, 0.5, 200), np.linspace(70, 90, 200)), strict=True)
    )
    curves = exact(times, grid["r"][..., None], grid["K"][..., None])
    weights = np.exp(stats.norm.logpdf(noisy["stock"], curves, 2).sum(axis=-1))
    weights *= stats.lognorm.pdf(grid["r"], 0.3, scale=0.5)
    weights *= stats.lognorm.pdf(grid["K"], 0.3, scale=70)
    for name, samples in sampler.get_samples().items():
        mean = np.average(grid[name], weights=weights)
        deviation = np.sqrt(np.average((grid[name] - mean) ** 2, weights=weights))
        assert samples.mean() == pytest.approx(mean, abs=0.25 * deviation)
        assert samples.std() == pytest.approx(deviation, rel=0.15)
