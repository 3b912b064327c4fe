import pytest

import ebtjax as ebt


@pytest.mark.slow
def test_the_sprayed_medfly(analysed):
    """`python -m benchmarks long_run` holds it to 1e-3, which takes finer runs."""
    model = analysed.SprayedMedfly()
    assert ebt.growth_rate(model, max_error=0.02) == pytest.approx(model.GROWTH_RATE, rel=0.02)


def test_those_without_parents_have_no_growth_rate(analysed):
    class Stocked(analysed.SprayedMedfly):
        def inflow(self, env):
            return 1.0

    with pytest.raises(ebt.InputError, match="from inflow"):
        ebt.growth_rate(Stocked())
