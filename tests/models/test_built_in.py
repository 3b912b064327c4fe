import ast
import inspect
from pathlib import Path

import pytest

import ebtjax as ebt
from ebtjax import models
from ebtjax._model.fields import parameters_of
from ebtjax._verify import cases

QUICK = ("daphnia", "coho", "chinook", "chinook-matrix", "exact-problem", "harvested-logistic")
NAMES = [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in models.BUILT_IN]


@pytest.mark.parametrize("name", NAMES)
def test_default_settings_give_the_known_answer(name):
    case = cases()[name]
    assert type(case.model) is models.BUILT_IN[name]
    finding = case.examine()
    assert not finding.failure, finding


def test_every_exported_model_has_a_name():
    exported = [getattr(models, name) for name in models.__all__]
    assert set(filter(inspect.isclass, exported)) == set(models.BUILT_IN.values())


@pytest.mark.parametrize("cls", models.BUILT_IN.values())
def test_every_parameter_is_described_and_has_a_range(cls):
    for name, parameter in parameters_of(cls()).items():
        assert parameter.description
        with pytest.raises(ebt.InputError, match=name):
            cls(**{name: -100.0})


def test_models_use_only_the_public_interface():
    for path in Path(models.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level <= 1 and not (node.module or "").startswith("ebtjax."), path
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "ebt":
                assert node.attr in ebt.__all__, path
