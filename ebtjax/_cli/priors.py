"""A prior as `--priors` writes it: one of SciPy's distributions, with plain numbers."""

import ast
from typing import Any

from .._errors import InputError, unknown_name

_USUAL = ("norm", "lognorm", "gamma", "beta", "uniform", "halfnorm", "expon", "t")


def distribution(text: str) -> Any:
    """From text such as "lognorm(0.5, scale=0.2)". Nothing in it is run."""
    from scipy import stats

    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        name = call.func.id
        values = [float(ast.literal_eval(x)) for x in call.args]
        named = {x.arg: float(ast.literal_eval(x.value)) for x in call.keywords}
    except (AttributeError, SyntaxError, TypeError, ValueError):
        raise InputError(
            f"--priors takes a distribution with numbers, as 'mu=norm(0.1, 0.02)', not {text!r}."
        ) from None
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous):
        raise InputError("--priors: " + unknown_name("distribution of scipy.stats", name, _USUAL))
    try:
        return family(*values, **named)
    except TypeError:
        wanted = ", ".join(filter(None, [family.shapes, "loc=0", "scale=1"]))
        raise InputError(f"--priors: SciPy's {name} takes {name}({wanted}), not {text}.") from None
