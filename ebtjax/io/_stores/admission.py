"""Decides whether a call may use an existing store, also one from before an upgrade.

`overwrite` replaces a store only for a difference that is the caller's beyond doubt. Scripts pass
it out of habit, and an upgrade must not turn them into scripts that delete.
"""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._ensemble.blocks import SUMMARY
from ..._errors import InputError, advice
from .agreement import agreement
from .identity import (
    ABSENT,
    Difference,
    Facts,
    Work,
    changed_functions,
    differences,
    identity,
    is_respelled,
)
from .store import Store

_REPLACE = advice(" Choose another name, or pass `overwrite=True` to replace it.")
_KEPT = advice(
    " The store is unchanged, and xarray.open_zarr reads it. To compute anew, choose another name "
    "or delete it; `overwrite=True` does not replace it, since the upgrade may be the cause."
)
_UNLESS_CHANGED = "The store is kept. If you have changed the model or summary, delete it."
_MOST_NAMED = 6


class Admitted(NamedTuple):
    store: Store
    work: Work  # with the store's values in place of defaults that have changed
    blocks: list[range]  # still to be computed


class _OtherWorkError(InputError):
    """A refusal that `overwrite` overrules."""


def admitted(path: Path, work: Work, facts: Facts, *, overwrite: bool) -> Admitted | None:
    """None if the store is to be replaced. Even with `overwrite`, the same work is resumed."""
    try:
        return _admitted(path, work, facts, overwrite)
    except _OtherWorkError as error:
        if not overwrite:
            raise InputError(str(error) + _REPLACE) from None
        return None


def _admitted(path: Path, work: Work, facts: Facts, overwrite: bool) -> Admitted | None:
    try:
        store = Store(path)
    except InputError as error:
        raise _OtherWorkError(error) from None
    stored = store.identity
    is_upgraded = stored["version of"] != facts["version of"]
    found = differences(stored, facts)
    if own := [d for d in found if not (is_upgraded and _may_be_the_upgrade(d, stored, facts))]:
        raise _OtherWorkError(f"{path} was made by another sweep: {_listed(own)}.")
    made = f"{path} was made before an upgrade ({_upgrade(stored, facts)})"
    if lost := [d for d in found if not _can_be_kept(d, stored)]:
        raise InputError(f"{made}, and {_listed(lost)}. State what the store has." + _KEPT)
    if found:
        work = _with_stored_defaults(work, stored, found)
        facts = identity(work)
    # Where the software that traces functions has written to the store, they leave no doubt.
    alike = [x for x in store.writers if x.get("tracing") == facts["tracing"]]
    if alike and (changed := changed_functions(alike[-1], facts)[0]):
        raise _OtherWorkError(f"{path} was made by another sweep: {_code_of(changed)}.")
    if any(x["version of"] == facts["version of"] for x in store.writers):
        return Admitted(store, work, store.unfinished())
    result = _after_upgrade(store, work, facts, (alike or store.writers)[-1], made)
    if result and "stated" not in stored:  # the oldest stores do not tell what the user chose
        if kept := [d for d in found if ABSENT not in (d.stored, d.wanted)]:
            warnings.warn(f"{made}, and {_listed(kept)}. It keeps its own settings.", stacklevel=2)
        elif overwrite:
            warnings.warn(f"{made}, and its values agree. {_UNLESS_CHANGED}", stacklevel=2)
    return result


def _after_upgrade(
    store: Store, work: Work, facts: Facts, writer: Facts, made: str
) -> Admitted | None:
    """`writer` is the record that the functions are held against; `made` opens each message."""
    changed, doubtful = changed_functions(writer, facts) if "functions" in writer else ([], [])
    if changed:
        raise InputError(f"{made}, and {_code_of(changed)}." + _KEPT)
    blocks = store.unfinished()
    is_same_model = "functions" in writer and not doubtful
    if is_same_model and not blocks:
        return Admitted(store, work, blocks)
    whole = sorted(set(store.blocks) - set(blocks), key=lambda rows: rows.start)
    if not whole:
        if is_same_model or store.is_blank():
            return None
        raise InputError(f"{made}, and every block is damaged, so none can be compared." + _KEPT)
    deviation, objection = agreement(store, work, whole)
    if objection:
        cause = (
            "The model is the same, so the upgrade has changed the results: finish the sweep with "
            "the earlier versions."
            if is_same_model
            else f"Either the code of {_named(doubtful) or 'the model or summary'} has changed, "
            "or the upgrade has changed the results."
        )
        raise InputError(f"{made}, and its values do not agree: {objection}. {cause}" + _KEPT)
    if blocks:
        if not store.fits(work.sweep, work.members):
            raise InputError(
                f"{made}, and cohorts are now kept in arrays of other shapes. Finish the sweep "
                f"with the earlier versions." + _KEPT
            )
        store.add_writer(facts, members=sum(map(len, blocks)), deviation=deviation)
    if doubtful:
        warnings.warn(
            f"{made}, and the code of {_named(doubtful)} is traced otherwise now. The values agree "
            f"to {deviation:.2g}. {_UNLESS_CHANGED}",
            stacklevel=2,
        )
    return Admitted(store, work, blocks)


def _may_be_the_upgrade(difference: Difference, stored: Facts, wanted: Facts) -> bool:
    topic, _, old, new = difference
    is_new_diffrax = stored["version of"]["diffrax"] != wanted["version of"]["diffrax"]
    if is_new_diffrax and is_respelled(difference):
        return True
    if topic == "parameter" and ABSENT in (old, new):  # a model's code tells whether it matters
        return True
    is_stated = difference.subject in (*stored.get("stated", ()), *wanted["stated"])
    return topic in ("setting", "parameter", "outputs") and not is_stated


def _can_be_kept(difference: Difference, stored: Facts) -> bool:
    """Whether the store still answers the call. Other settings change only a result's accuracy."""
    if difference.topic == "parameter" and ABSENT not in (difference.stored, difference.wanted):
        return "stated" in stored  # or else the earlier call may have chosen the value
    return difference.topic != "outputs"


def _with_stored_defaults(work: Work, stored: Facts, found: Sequence[Difference]) -> Work:
    """So that old and new members are alike, and their final states have one shape."""
    shared = [d for d in found if ABSENT not in (d.stored, d.wanted)]
    parameters = {d.name: d.stored for d in shared if d.topic == "parameter"}
    current = vars(work.sweep.plan.settings)
    settings: dict[str, Any] = {n: x for n, x in stored["setting"].items() if n in current}
    # Of a diffrax object the store has only the text.
    is_lost = settings.pop("controller") is not None and not work.job.options.get("controller")
    if is_lost or "(" in settings["solver"]:
        del settings["solver"]
    with contextlib.suppress(InputError):  # a value that this release no longer takes
        return work.changed(work.job.model.replace(**parameters), **settings)
    return work


def _upgrade(stored: Facts, wanted: Facts) -> str:
    old, new = stored["version of"], wanted["version of"]
    changed = [name for name in old if old[name] != new.get(name) and name != "ebtjax source"]
    named = "; ".join(f"{name} {old[name]} there, {new.get(name)} here" for name in changed)
    return named or f"by another build of ebtjax {old['ebtjax']}"


def _listed(found: Sequence[Difference]) -> str:
    return "; ".join(map(str, found[:_MOST_NAMED]))


def _code_of(functions: Sequence[str]) -> str:
    return f"the code of {_named(functions)} changed"


def _named(functions: Sequence[str]) -> str:
    own = [name for name in functions if name != SUMMARY]
    parts = [f"the model ({', '.join(own[:_MOST_NAMED])})"] if own else []
    return " and ".join(parts + ["the summary"] * (len(own) < len(functions)))
