"""The built-in models against answers that ebtjax did not compute: what `ebtjax verify` runs."""

from ..models import BUILT_IN
from . import published, salmon, templates
from .case import Case


def cases() -> dict[str, Case]:
    """One for each built-in model, by its name."""
    found = salmon.cases() | published.cases() | templates.cases()
    return {name: found[name] for name in BUILT_IN}
