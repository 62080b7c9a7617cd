"""A folder that keeps each member of a sweep as it ends.

The *manifest*, ``sweep.json``, has the format version and what all members share. Under ``code`` it
has an entry for each measure, and for each method with its events: the ``parts`` of the
fingerprint, those of them that are ``working`` state, and an ``edition`` that goes up at each
change. ``members/`` has a JSON file for each member, named by a hash of the values that it varies,
with the editions that it was made with. An edition that is not listed is 0.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from gg_mol.description.problem import Problem, lowered
from gg_mol.description.schemes import DEFAULT_ADVECTION, SLAB_INTEGRAL, Default
from gg_mol.errors import InputError
from gg_mol.storage.case_data import Data, with_explicit_advection
from gg_mol.storage.files import write_atomically
from gg_mol.sweeps import migration
from gg_mol.sweeps.fingerprints import changed_parts, fingerprint
from gg_mol.sweeps.members import Record

STORE_FORMAT = 3


class Store:
    """The store in a folder, which may not exist yet. Nothing is written before `open`."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._manifest_path = self.folder / "sweep.json"
        self.is_new = not self._manifest_path.exists()
        self._manifest: Data = {"code": {}}
        self._saved = ""  # the text of the manifest on disk
        if not self.is_new:
            self._read_manifest()
        elif self.folder.is_file() or any((self.folder / "members").glob("*.json")):
            raise InputError(
                f"{folder} is not a sweep store: it has no sweep.json. Use a new folder"
            )

    def _read_manifest(self) -> None:
        path = self._manifest_path
        try:
            self._saved = path.read_text("utf-8")
            self._manifest = manifest = json.loads(self._saved)
            if (version := manifest["format_version"]) < STORE_FORMAT:
                migration.upgrade(manifest, version)
            if version <= STORE_FORMAT:  # each of these raises if it is damaged
                _ = dict(manifest["problem"]["mean"]), manifest["problem"]["advection"]
                for entry in manifest["code"].values():
                    _ = entry["edition"] + 1, dict(entry["parts"]), list(entry["working"])
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged; restore it, or use a new folder") from None
        if version > STORE_FORMAT:
            raise InputError(
                f"{path} has format version {version}, newer than {STORE_FORMAT}; upgrade gg_mol"
            )

    def with_stored_choices(self, problem: Problem) -> Problem:
        """Return a problem with the store's mean and advection, where it uses the defaults.

        The defaults may have been others when the store was made, and it must never mix two.
        """
        if self.is_new:
            return problem
        stored, changes = self._manifest["problem"], dict[str, object]()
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
            is_default = given.items() < kept.items() and others <= {"central", DEFAULT_ADVECTION}
        else:
            is_default = isinstance(given, Default) and kept == given
        if is_default and lowered(problem).structure.equations.limiters:
            changes["advection"] = kept
        return problem.replace(**changes) if changes else problem

    def open(
        self, identity: Data, measures: Mapping[str, object], methods: Mapping[str, object]
    ) -> None:
        """Refuse a sweep of another `identity`, and record the fingerprints of the sweep's code.

        `methods` has, by each method's label, the Python code that takes part in its runs.
        """
        identity = identity | {"problem": with_explicit_advection(identity["problem"])}
        for key, value in identity.items():
            if not self.is_new and _canonical(self._manifest.get(key)) != _canonical(value):
                raise InputError(
                    f"the store {self.folder} belongs to another problem or sweep: it differs in "
                    f"the {key}. Use a new folder"
                )
        self._manifest |= {"format_version": STORE_FORMAT, **identity}
        self._code = {f"measure {name}": measure for name, measure in measures.items()}
        self._code |= {f"method {label}": code for label, code in methods.items()}
        self._entries: Data = self._manifest["code"]
        migration.adopt_code(self._entries, self._code)
        for key, code in self._code.items():
            parts = fingerprint(code)
            entry = self._entries.setdefault(key, {"edition": 0, "parts": parts, "working": []})
            if changed_parts(entry["parts"], parts, entry["working"]):
                entry.update(edition=entry["edition"] + 1, parts=parts, working=[])
        with contextlib.suppress(*[] if self.is_new else [OSError]):  # a full one may be read-only
            self._save_manifest()

    def note_working_state(self) -> None:
        """Ignore from here on what the code changes as it runs, such as a cache or a counter."""
        for key, code in self._code.items():
            entry = self._entries[key]
            entry["working"] += changed_parts(entry["parts"], fingerprint(code), entry["working"])
        self._save_manifest()

    def _save_manifest(self) -> None:
        if (text := json.dumps(self._manifest)) != self._saved:
            write_atomically(self._manifest_path, text.encode())
            self._saved = text

    def _member_path(self, member: Data) -> Path:
        name = hashlib.sha256(_canonical(member).encode()).hexdigest()[:32]
        return self.folder / "members" / f"{name}.json"

    def _edition(self, key: str) -> int:
        return int(self._entries[key]["edition"]) if key in self._entries else 0

    def get(self, member: Data, method: str) -> Record | None:
        """Return what is still valid of a member's record; None if it is missing or damaged."""
        try:
            stored = json.loads(self._member_path(member).read_bytes())
            editions, status = stored.get("editions", {}), stored["status"]

            def is_valid(key: str) -> bool:
                return bool(editions.get(key, 0) == self._edition(key))

            # Only a failed integration would fail again.
            if not is_valid(f"method {method}") or not (
                status == "ok" or " failed at t = " in status
            ):
                return None
            values = {n: v for n, v in stored["values"].items() if is_valid(f"measure {n}")}
            return Record(status, stored["warning"], values, dict(stored.get("notes", {})))
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def put(self, member: Data, method: str, record: Record) -> None:
        """Keep a member's record, unless a rerun should try it again."""
        if not (record.is_final or record.values):
            return
        self._save_manifest()
        keys = [f"method {method}", *(f"measure {name}" for name in record.values)]
        fields = {
            "member": member,
            "status": record.status if record.is_final else "ok",
            "warning": record.warning,
            "values": record.values,
            "notes": record.notes,
            "editions": {key: self._edition(key) for key in keys},
        }
        write_atomically(self._member_path(member), json.dumps(fields).encode())


def _canonical(data: object) -> str:
    return json.dumps(data, sort_keys=True)
