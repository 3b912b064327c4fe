"""All that decides an ensemble's values, so that a store is resumed only by the same work."""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax

from ..._engine.export import describe_settings, describe_values
from ..._engine.state import State, origin_of
from ..._ensemble.blocks import Job
from ..._ensemble.digest import digest_of, software, tracing_digest
from ..._ensemble.members import Members
from ..._ensemble.sweep import Sweep
from ..._model.model import Model
from ..._model.numbers import as_floats, float_type
from ..._model.probe import as_arrays
from ..._model.settings import Settings

Facts = Mapping[str, Any]

# These describe the code and the call, and are not compared one by one. The oldest stores lack the
# last three, and have "code", a digest of the engine and the model together.
_APART = frozenset({"version of", "code", "functions", "tracing", "stated"})
_NUMBER_FIELD = re.compile(r"(\w+)=([-+.\d][-+.\de]*)")


class Work(NamedTuple):
    """A call of `stream`."""

    job: Job
    members: Members
    sweep: Sweep

    def changed(self, model: Model | None = None, **options: Any) -> "Work":
        job = dataclasses.replace(
            self.job, model=model or self.job.model, options={**self.job.options, **options}
        )
        return Work(job, self.members, job.sweep(self.members))


class Difference(NamedTuple):
    topic: str
    name: str  # within the topic, if that has parts
    stored: Any
    wanted: Any

    @property
    def subject(self) -> str:
        return f"{self.topic} {self.name}".strip()

    def __str__(self) -> str:
        shown = [str(x).partition("#")[0].strip() for x in (self.stored, self.wanted)]
        is_telling = all(0 < len(x) < 80 for x in shown) and shown[0] != shown[1]
        detail = f" ({shown[0]} there, {shown[1]} here)" if is_telling else ""
        return f"the {self.subject} changed{detail}"


ABSENT = "absent"


def identity(work: Work) -> dict[str, Any]:
    """By topic, in types that JSON has."""
    job, members, sweep = work
    plan, columns = sweep.plan, {**members.labels, **members.values}
    start: Any = plan.inputs.start if members.start is None else members.start
    if isinstance(job.start, State):  # as it is saved, whatever the engine makes of it
        start = jax.tree.map(lambda x: as_floats(x, "The start"), job.start)
    facts = {
        "model": type(sweep.model).__name__,
        "parameter": describe_values(sweep.model),
        "setting": describe_settings(plan.settings),
        "max_error": sweep.ladder.max_error,
        "max_work": job.options.get("max_work"),
        "precision": str(float_type()),
        "seed": int(plan.inputs.seed),
        "times": f"{len(plan.times)} from {plan.times[0]:g} to {plan.times[-1]:g} "
        + digest_of(plan.times),
        "number of members": members.count,
        "design's column": {name: digest_of(x) for name, x in columns.items()},
        "start": digest_of(*jax.tree.leaves(start)),
        "kind of start": f"a state, its cycles counted from {origin_of(start)!r}"
        if isinstance(start, State)
        else sorted(start),
        "outputs": sorted(sweep.shapes.outputs),
        "keeping of final states": sweep.shapes.world is not None,
        "histogram of": {name: digest_of(edges) for name, edges in plan.program.histograms},
        "version of": software(),
        "functions": job.fingerprints(sweep, members),
        "tracing": tracing_digest(),
        "stated": _stated(job),
    }
    return json.loads(json.dumps(facts))


def differences(stored: Facts, wanted: Facts) -> list[Difference]:
    """In the call. A topic that only one of the two releases knows is passed over."""
    found = []
    for topic in (topic for topic in stored if topic in wanted and topic not in _APART):
        old, new = stored[topic], wanted[topic]
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            found += [
                Difference(topic, name, old.get(name, ABSENT), new.get(name, ABSENT))
                for name in {**old, **new}
            ]
        else:
            found.append(Difference(topic, "", old, new))
    # As text too, since NaN is not equal to itself.
    return [d for d in found if d.stored != d.wanted and str(d.stored) != str(d.wanted)]


def is_respelled(difference: Difference) -> bool:
    """Whether two texts may be one diffrax object, as two versions of diffrax print it."""
    texts = str(difference.stored), str(difference.wanted)
    old, new = (dict(_NUMBER_FIELD.findall(text)) for text in texts)
    return (
        difference.topic == "setting"
        and all("(" in text for text in texts)
        and len({text.partition("(")[0] for text in texts}) == 1
        and all(old[name] == new[name] for name in old.keys() & new.keys())
    )


def changed_functions(stored: Facts, wanted: Facts) -> tuple[list[str], list[str]]:
    """Those that have changed for certain, and those that an upgrade may merely trace otherwise."""
    old, new = stored["functions"], wanted["functions"]
    differing = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    if stored["tracing"] == wanted["tracing"]:
        return differing, []
    # An upgrade rewrites operations. The same ones with other constants are another model, except
    # in a start, whose cohorts ebtjax may compute.
    same_form = {name for name in old.keys() & new.keys() if old[name][0] == new[name][0]}
    certain = [name for name in differing if name in same_form - {"start"}]
    return certain, [name for name in differing if name not in certain]


def _stated(job: Job) -> list[str]:
    """What the user chose, as against the defaults that an upgrade may change."""
    model, options = job.model, job.options
    given = {f.name for f in dataclasses.fields(Settings) if options.get(f.name) is not None}
    if not _is_built_in(model, "settings"):
        own, plain = describe_settings(model.settings), describe_settings(Settings())
        # A model's capacity is only the basis of the one that is used.
        given |= {name for name in own if own[name] != plain[name]} - {"capacity"}
    stated = [f"setting {name}" for name in given]
    stated += [f"parameter {name}" for name in _stated_parameters(model)]
    is_chosen = options.get("outputs") is not None or options.get("summary")
    return sorted([*stated, *(["outputs"] if is_chosen else [])])


def _stated_parameters(model: Model) -> Iterator[str]:
    """All but those at the default of a built-in model."""
    bases = [cls for cls in type(model).__mro__ if cls.__module__.startswith("ebtjax.models.")]
    defaults = describe_values(as_arrays(bases[0]())) if bases else {}
    values = describe_values(as_arrays(model))
    return (name for name, value in values.items() if value != defaults.get(name, ABSENT))


def _is_built_in(model: Model, attribute: str) -> bool:
    owner = next(cls for cls in type(model).__mro__ if attribute in vars(cls))
    return owner.__module__.startswith("ebtjax.")
