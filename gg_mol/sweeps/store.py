"""A folder that keeps each member of a sweep as it ends.

``sweep.json`` has the format version, what all members share, and a fingerprint of each measure,
event and method. When one of those changes, its *edition* goes up. ``members/`` has a JSON file for
each member, named by a hash of the values that it varies, with the editions that it was made with.
Version 1 has neither fingerprints nor editions: its members count as made with the first seen.
Before version 3 the mean "integral" was what `schemes.SLAB_INTEGRAL` is.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import DEFAULT_ADVECTION, SLAB_INTEGRAL, Default
from gg_mol.errors import InputError
from gg_mol.storage.atomic import write_atomically
from gg_mol.storage.case_data import Data, stored_choices
from gg_mol.sweeps.fingerprints import fingerprint
from gg_mol.sweeps.labels import is_retired
from gg_mol.sweeps.members import Record, final_state

STORE_FORMAT = 3


def _canonical(data: object) -> str:
    return json.dumps(data, sort_keys=True)


def _read(path: Path) -> Data:
    """Return a manifest, with its problem's `stored_choices` written out."""
    try:
        stored = json.loads(path.read_bytes())
        if (version := stored["format_version"]) <= STORE_FORMAT:
            stored["problem"] |= stored_choices(stored["problem"], version)
            for known in stored.get("code", {}).values():
                _ = known["edition"] + 1, dict(known["parts"]), list(known["working"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; restore it, or use a new folder") from None
    if version > STORE_FORMAT:
        raise InputError(
            f"{path} has format version {version}, newer than {STORE_FORMAT}; upgrade gg_mol"
        )
    return dict(stored)


def as_in_store(problem: Problem, folder: str | os.PathLike[str]) -> Problem:
    """Return a problem with a store's mean and advection, where it leaves those to the defaults.

    The defaults may have been others when the store was made, and it must never mix two.
    """
    if not (path := Path(folder) / "sweep.json").is_file():
        return problem
    stored, changes = _read(path)["problem"], dict[str, object]()
    if means := {
        field: kept
        for field, mean in problem.mean.items()
        for kept in [stored["mean"].get(field)]
        if (kept == "arithmetic" and isinstance(mean, Default))
        or (kept == SLAB_INTEGRAL and mean == "integral")
    }:
        changes["mean"] = means
    given, kept = problem.advection, stored["advection"]
    if isinstance(given, dict) and isinstance(kept, dict):
        others = {kept[field] for field in kept.keys() - given.keys()}
        is_left_open = given.items() < kept.items() and others <= {"central", DEFAULT_ADVECTION}
    else:
        is_left_open = isinstance(given, Default) and kept == given
    if is_left_open and lowered(problem).structure.equations.limiters:
        changes["advection"] = kept
    return problem.replace(**changes) if changes else problem


class Store:
    """Opens or starts the store in `folder`.

    Parameters
    ----------
    folder : path
    identity : dict
        What the store must share with the sweep.
    measures : dict of str to callable
    solvers : dict of str to object
        By a method's label, all Python code that takes part in solving with it.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        identity: Data,
        measures: Mapping[str, object],
        solvers: Mapping[str, object],
    ) -> None:
        self.folder = Path(folder)
        self._path_of_manifest = path = self.folder / "sweep.json"
        self._code = {f"measure {name}": measure for name, measure in measures.items()}
        self._code |= {f"method {label}": solver for label, solver in solvers.items()}
        if not (is_old := path.exists()) and (
            self.folder.is_file() or any((self.folder / "members").glob("*.json"))
        ):
            raise InputError(
                f"{folder} is not a sweep store: it has no sweep.json. Use a new folder"
            )
        choices = stored_choices(identity["problem"], STORE_FORMAT)
        identity = identity | {"problem": identity["problem"] | choices}
        self._saved = self._checked(path, identity) if is_old else {}
        self._known = json.loads(json.dumps(self._saved.get("code", {})))
        self._inherit(identity["problem"]["initial"], measures)
        self._manifest = {"format_version": STORE_FORMAT, **identity, "code": self._known}
        for key, code in self._code.items():
            self._recognize(key, fingerprint(code))
        with contextlib.suppress(*[OSError] * is_old):  # a full store may be read-only
            self._save()

    def _checked(self, path: Path, identity: Data) -> Data:
        stored = _read(path)
        for key, value in identity.items():
            if _canonical(stored.get(key)) != _canonical(value):
                raise InputError(
                    f"the store {self.folder} belongs to another problem or sweep: it differs in "
                    f"the {key}. Use a new folder"
                )
        return stored

    def _inherit(self, fields: Iterable[str], measures: Mapping[str, object]) -> None:
        """Keep version 1's final states apart from measures that are named like the fields."""
        for field in fields if "measures" in self._saved else ():
            final = fingerprint(functools.partial(final_state, field))
            if self._saved["measures"] == []:
                self._recognize(f"measure {field}", final)
            elif fingerprint(measures.get(field)) == final:
                self._recognize(f"measure {field}", {})

    def _recognize(self, key: str, parts: dict[str, str]) -> None:
        """Note a fingerprint, as a new edition if it differs from the known one."""
        known = self._known.setdefault(key, {"edition": 0, "parts": parts, "working": []})
        if _differing(known["parts"], parts, known["working"]):
            self._known[key] = {"edition": known["edition"] + 1, "parts": parts, "working": []}

    def note_working_state(self) -> None:
        """Heed no longer what the code itself changes as it runs, such as a cache or a counter."""
        for key, code in self._code.items():
            known = self._known[key]
            known["working"] += _differing(known["parts"], fingerprint(code), known["working"])
        self._save()

    def _save(self) -> None:
        if self._manifest != self._saved:
            write_atomically(self._path_of_manifest, (text := json.dumps(self._manifest)).encode())
            self._saved = json.loads(text)

    def _path(self, member: Data) -> Path:
        name = hashlib.sha256(_canonical(member).encode()).hexdigest()[:32]
        return self.folder / "members" / f"{name}.json"

    def get(self, member: Data, label: str) -> Record | None:
        """Return what still holds of a member's record; None if it is missing or damaged."""
        try:
            stored = json.loads(self._path(member).read_bytes())
            editions, status = stored.get("editions", {}), stored["status"]

            def holds(key: str) -> bool:
                return key not in self._known or editions.get(key, 0) == self._known[key]["edition"]

            # Version 1 also kept the failures of measures.
            if not holds(f"method {label}") or not (status == "ok" or " failed at t = " in status):
                return None
            values = {n: v for n, v in stored["values"].items() if holds(f"measure {n}")}
            return Record(status, stored["warning"], values, dict(stored.get("notes", {})))
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def put(self, member: Data, label: str, record: Record) -> None:
        """Keep a member's record, unless a rerun should try it again."""
        if not (record.is_final or record.values):
            return
        self._save()
        keys = [f"method {label}", *(f"measure {name}" for name in record.values)]
        fields = {
            "member": member,
            "status": record.status if record.is_final else "ok",
            "warning": record.warning,
            "values": record.values,
            "notes": record.notes,
            "editions": {key: self._known[key]["edition"] for key in keys if key in self._known},
        }
        write_atomically(self._path(member), json.dumps(fields).encode())


def _differing(old: dict[str, str], new: dict[str, str], unheeded: list[str]) -> list[str]:
    places = (old.keys() | new.keys()).difference(unheeded)
    return sorted(
        place for place in places if old.get(place) != new.get(place) and not is_retired(place, new)
    )
