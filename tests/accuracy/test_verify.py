import dataclasses

import numpy as np
import pandas as pd
import pytest

from ebtjax._verify import cases
from ebtjax.models import HarvestedLogistic


@pytest.mark.parametrize(
    ("change", "failure"),
    [
        ({"model": HarvestedLogistic(h=0.4001)}, "error is above"),
        ({"answer": lambda times: {"stock": np.nan * times}}, "error is above"),
        ({"least_order": 3.5}, "order is below"),
        ({"model": HarvestedLogistic(r=1e6)}, "At time"),
    ],
)
def test_a_wrong_run_is_a_failure(change, failure):
    assert failure in dataclasses.replace(cases()["harvested-logistic"], **change).examine().failure


def test_the_daphnia_that_ship_are_a_member_of_the_standard_sweep(reference_folder):
    case = cases()["daphnia"]
    members = pd.read_csv(reference_folder / "sweep_parameters.csv")
    (member,) = members.index[(members["mu"] == case.model.mu) & (members["K"] == case.model.K)]
    solution = pd.read_csv(reference_folder / "sweep_solutions.csv", index_col=["member", "time"])
    for name, shipped in case.answer(case.times).items():
        np.testing.assert_allclose(shipped, solution[name][member][case.times], atol=1e-6)
