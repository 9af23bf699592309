"""The root zarr.json: the format version, the status, and the metadata of every array.

Readers take the whole store's metadata from this one document, so replacing it is what
makes a write or an append count.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

from sphxr.core.version import __version__
from sphxr.store.arrays import StoredArray
from sphxr.store.stores import Store

FORMAT_VERSION = 1

VERSION, STATUS, HISTORY = OWN_ATTRS = ("sphxr_format_version", "sphxr_status", "sphxr_record")

# While a store is starting, any chunk in it may belong to the store that it replaces.
STARTING, UNFINISHED, COMPLETE = "starting", "unfinished", "complete"

NODE_FILES = ("zarr.json", ".zgroup", ".zarray")


@dataclass
class Record:
    """What the root document says.

    `parts` has the recipe of the first write and of each finished append, `pending` that
    of an append under way, and `types` what variables were before they became numbers.
    """

    status: str
    attrs: dict[str, Any]
    documents: dict[str, dict[str, Any]]
    types: dict[str, str]
    parts: list[dict[str, Any]] = field(default_factory=list)
    pending: dict[str, Any] | None = None

    def array(self, name: str, store: Store) -> StoredArray:
        """Return the layout of an array that is to be written to."""
        array = StoredArray.from_document(name, self.documents.get(name, {}))
        if array is None:
            raise ValueError(
                f"{name!r} in {store} was rewritten by another program, so sphxr cannot add "
                "to it; copy it first with sx.open_zarr(store).sphere.to_zarr(new_store)"
            )
        return array

    def save(self, store: Store) -> None:
        """Replace the root document."""
        history = {"types": self.types, "parts": self.parts, "pending": self.pending}
        # Text, so that a Dataset opened by xarray alone can still be saved as NetCDF.
        own = {VERSION: FORMAT_VERSION, STATUS: self.status, HISTORY: json.dumps(history)}
        root = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {**self.attrs, **own},
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": {} if self.status == STARTING else self.documents,
            },
        }
        store.write("zarr.json", json.dumps(root).encode())

    def save_arrays(self, store: Store, names: Any) -> None:
        """Write the arrays' own documents, for readers that ignore the root's copies."""
        for name in names:
            store.write(f"{name}/zarr.json", json.dumps(self.documents[name]).encode())


def read_root(store: Store) -> dict[str, Any] | None:
    """Return the root document of a Zarr store of any make, or None if there is none."""
    for name in NODE_FILES:
        try:
            root = json.loads(store.read(name) or b"")
        except ValueError:
            continue
        if isinstance(root, dict) and "zarr_format" in root:
            return root
    return None


def parse(root: dict[str, Any], store: Store) -> Record | None:
    """Return the record in a root document, or None if sphxr did not write it."""
    attrs = dict(root.get("attributes") or {})
    if VERSION not in attrs:
        return None
    version, status, history = (attrs.pop(name, None) for name in OWN_ATTRS)
    if type(version) is not int or version > FORMAT_VERSION:
        raise ValueError(
            f"{store} has the format version {version!r}, from a newer sphxr: this one "
            f"({__version__}) reads up to version {FORMAT_VERSION}; upgrade sphxr"
        )
    documents = (root.get("consolidated_metadata") or {}).get("metadata", {})
    try:
        history = json.loads(history)
        types, parts, pending = history["types"], history["parts"], history["pending"]
    except (KeyError, TypeError, ValueError):
        parts = None
    if not parts or status not in (STARTING, UNFINISHED, COMPLETE):
        raise ValueError(
            f"the attributes {STATUS} and {HISTORY} of {store} are damaged, so it is not "
            "known whether it is finished; xarray.open_zarr reads it as it is"
        )
    return Record(status, attrs, documents, types, parts, pending)
