import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebtjax as ebt
from ebtjax.models import Daphnia

DATA = {"time": [0, 1, 2, 3], "number": [1, 2, 3, 5]}
NAN = np.nan
CLASSES = {"length_histogram": [[1, 2]] * 4}
EDGES = {"histogram": {"length": [0, 1, 2]}, "outputs": ["length_histogram"]}
TWO = {"series": ["a", "a", "b", "b"]}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"nmber": [1] * 4}, {}, "column 'nmber'.*Did you mean 'number'"),
        ({}, {"outputs": {"food": "algae"}}, "Unknown column 'algae'"),
        ({}, {"outputs": ["fod"]}, "Unknown output 'fod'"),
        ({}, {"free": ["mue"]}, "parameter 'mue'. Did you mean 'mu'"),
        ({}, {"free": ["food"]}, r"write start\.food"),
        ({}, {"free": ["start.fod"]}, r"Did you mean 'start\.food'"),
        ({}, {"free": ["resource"]}, "resource is an option"),
        ({}, {"free": []}, "at least one parameter"),
        ({}, {"free": {"mu": 0.1}}, "only the names"),
        ({}, {"free": ["mu[1]"]}, r"no mu\[1\]"),
        ({}, {"free": ["mu", "K", "nu", "rho"]}, "4 usable values, too few"),
        ({}, {"free": ["start.food"], "start": {"food": 0}}, r"guess of start\.food is 0"),
        ({"number": [1, 0, 0, 2]}, {"errors": "lognormal"}, "0 in the row at time 1.*1 more"),
        ({"number": [1, 2.5, 3, 2]}, {"errors": "poisson"}, r"2\.5.*whole numbers.*exposure"),
        ({"number": [1, -9, 3, 2]}, {"errors": "negative_binomial"}, "-9.*NaN for a missing"),
        ({"number": [1, np.inf, 3, 2]}, {}, "inf.*finite"),
        ({"number": [NAN] * 4}, {}, "no usable rows for number"),
        ({"time": [], "number": []}, {}, "no usable rows.*empty"),
        ({"time": [2, 2, 2, 2]}, {}, "no usable rows after the start"),
        ({"time": [0, NAN, 2, 3]}, {}, "Row 1.*no time"),
        ({"time": pd.date_range("2024-01-01", periods=4)}, {}, "holds dates"),
        ({"number": [1, 2, "many", 4]}, {}, "number must hold numbers.*many"),
        ({"number": [1, 2]}, {}, "lengths"),
        ({}, {"errors": "gauss"}, "error distribution 'gauss'"),
        ({}, {"errors": {"food": "normal"}}, "observed output 'food'"),
        ({}, {"scales": {"number": -1}}, "scale of number"),
        ({}, {"scales": {"number": 1}, "errors": "poisson"}, "output with a scale"),
        ({}, {"bounds": {"K": (0, 1)}}, "free parameter 'K'"),
        ({}, {"bounds": {"mu": (0.1, 0.2)}}, r"guess of mu is 0\.05"),
        ({}, {"bounds": {"mu": (-2, -1)}}, "no room for mu"),
        ({}, {"start_time": 1}, "before start_time=1"),
        ({}, {"separate": ["K"]}, "needs several series"),
        ({}, {"series": "pond"}, "Unknown column 'pond'"),
        (TWO, {}, "begin at different times"),
        (TWO, {"start_time": 0, "free": ["K@c"]}, "Unknown series 'c'"),
        (TWO | {"number": [1, 2, NAN, NAN]}, {}, "no usable rows for series b"),
        ({"series": ["a", None, "a", "a"]}, {}, "Row 1.*no series"),
        ({"K": [0.1, 0.2, 0.2, 0.2]}, {}, "column K.*single number"),
        ({"K": [-1] * 4}, {}, "column K has -1"),
        ({"mu": [0.1] * 4}, {}, "mu is free, but the data also set it"),
        ({"exposure": [1] * 4}, {}, "exposure applies to counts"),
        ({"exposure": [1, 0, 1, 1]}, {"errors": "poisson"}, "exposure is 0 at time 1"),
        ({"length_histogram": np.ones((4, 2))}, {}, "needs the edges"),
        ({"length_histogram": np.ones((4, 2))}, {"histogram": {"length": [0, 1]}}, "2 values"),
        ({"length_histogram[1]": [1] * 4}, {}, "count from 0"),
        ({}, {"priors": {"K": stats.norm(1, 1)}}, "names K, which is not among the unknowns"),
        ({}, {"priors": {"mu": stats.norm}}, "with its parameters given"),
        ({}, {"priors": {"mu": stats.poisson(2)}}, "continuous distribution"),
        ({}, {"priors": {"mu": (0.1, 0.02)}}, r"scipy\.stats\.norm"),
        ({}, {"priors": {"mu": stats.norm(1, 0)}}, "invalid parameters"),
        ({}, {"priors": {"mu": stats.uniform(1, 2)}}, r"guess of mu is 0\.05.*between 1 and 3"),
        ({}, {"priors": [stats.norm(1, 1)]}, "must be a dict by name"),
        ({}, {"smooth": ["mu"]}, "three or more unknown values"),
        ({}, {"random": ["mu"]}, r"not noise.*ebt\.Noise"),
        ({}, {"random": ["mue"]}, "Did you mean 'mu'"),
        ({}, {"index": ["food"]}, "observed output 'food'"),
        ({}, {"totals": {"number": -1}}, "positive length of time"),
        ({}, {"totals": {"number": "days"}}, "Unknown column 'days'"),
        ({}, {"detection_limits": {"number": 9}}, "Every value of number is at or below"),
        ({}, {"detection_limits": {"number": 1}, "errors": "poisson"}, "normal and lognormal"),
        ({}, {"errors": "multinomial"}, "counts in classes"),
        ({}, {"selectivity": {"number": "logistic"}}, "weights classes"),
        ({}, {"size_cv": {"number": 0.1}}, "is for histograms"),
        (CLASSES, EDGES | {"size_cv": {"length_histogram": 10}}, "share between 0 and 1"),
        (CLASSES, EDGES | {"selectivity": {"length_histogram": "logistc"}}, "mean 'logistic'"),
        (CLASSES, EDGES | {"selectivity": {"length_histogram": [1]}}, "each of its 2 classes"),
        (CLASSES, EDGES | {"totals": {"length_histogram": 1}}, "cannot add up the classes"),
        ({"length_histogram": [[0.4, 0.6]] * 4}, EDGES | {"errors": "multinomial"}, "add up to 1"),
        ({}, {"method": "newton"}, "Unknown method"),
        ({}, {"starts": 0}, "starts must be"),
        ({}, {"level": 95}, "level must"),
        ({}, {"scheme": "book"}, 'scheme="book"'),
        ({}, {"cycel": 1}, "Did you mean 'cycle'"),
    ],
)
def test_a_fit_names_what_is_wrong(columns, options, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.fit(Daphnia(), DATA | columns, **{"free": ["mu"]} | options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("counts.csv", "read_table"),
        (np.ones((4, 2)), "must be a DataFrame"),
        ({"day": [0, 1], "number": [1, 2]}, 'need a column "time"'),
        ({"time": [0, 1]}, "hold no output"),
    ],
)
def test_data_of_the_wrong_form(data, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.fit(Daphnia(), data, ["mu"])


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (ebt.Noise(0.2, 0.01, every=1, distribution="uniform"), "draws of K are uniform"),
        (ebt.Noise(0.2, 0.0, every=1), "standard deviation above 0"),
    ],
)
def test_noise_that_cannot_be_random(noise, message):
    with pytest.raises(ebt.InputError, match=message):
        ebt.fit(Daphnia(K=noise), DATA, ["mu"], random=["K"])


def test_a_forced_parameter_points_to_its_parts():
    with pytest.raises(ebt.InputError, match=r"Name K\.mean or K\.sd"):
        ebt.fit(Daphnia(K=ebt.Noise(0.2, 0.01, every=1)), DATA, ["K"])
