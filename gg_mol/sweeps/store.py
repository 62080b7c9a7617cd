"""A folder that keeps each member of a sweep as it ends.

``sweep.json`` has the format version and what all members share. ``members/`` has a JSON file for
each finished member, named by a hash of the values that it varies.
"""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from gg_mol.atomic import write_atomically
from gg_mol.errors import InputError
from gg_mol.sweeps.members import Record

STORE_FORMAT = 1


def _canonical(data: Any) -> str:
    return json.dumps(data, sort_keys=True)


class Store:
    """Opens or starts the store in `folder`, for the sweep with the given identity."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.folder = Path(folder)
        manifest = self.folder / "sweep.json"
        if manifest.exists():
            self._check(manifest, identity)
        elif self.folder.is_file() or any((self.folder / "members").glob("*.json")):
            raise InputError(
                f"{folder} is not a sweep store: it has no sweep.json. Use a new folder"
            )
        else:
            write_atomically(
                manifest, json.dumps({"format_version": STORE_FORMAT, **identity}).encode()
            )

    def _check(self, manifest: Path, identity: dict[str, Any]) -> None:
        try:
            stored = json.loads(manifest.read_bytes())
            is_newer = stored["format_version"] > STORE_FORMAT
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{manifest} is damaged; restore it, or use a new folder") from None
        if is_newer:
            raise InputError(
                f"{manifest} has format version {stored['format_version']}, newer than "
                f"{STORE_FORMAT}; upgrade gg_mol"
            )
        for key, value in identity.items():
            if _canonical(stored.get(key)) != _canonical(value):
                raise InputError(
                    f"the store {self.folder} belongs to another problem or sweep: it differs in "
                    f"the {key}. Use a new folder"
                )

    def _path(self, member: dict[str, Any]) -> Path:
        name = hashlib.sha256(_canonical(member).encode()).hexdigest()[:32]
        return self.folder / "members" / f"{name}.json"

    def get(self, member: dict[str, Any]) -> Record | None:
        """Return a member's record, or None if it is missing or damaged and must be run."""
        try:
            stored = json.loads(self._path(member).read_bytes())
            return Record(stored["status"], stored["warning"], stored["values"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def put(self, member: dict[str, Any], record: Record) -> None:
        """Keep a member's record, unless a rerun should try it again."""
        if record.is_final:
            fields = {"status": record.status, "warning": record.warning, "values": record.values}
            write_atomically(self._path(member), json.dumps({"member": member, **fields}).encode())
