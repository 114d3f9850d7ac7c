"""Digests of a store's metadata and small objects, which its record keeps. zarr has no checksum for metadata."""

import posixpath
from collections.abc import Iterable, Mapping
from typing import Any

from daskdeconv.io.store.damage import SIGNATURE_BYTES
from daskdeconv.io.store.record import COMPLETE, ROOT, Seals, digest, parse_metadata

Node = Mapping[str, Any]  # the metadata of an array or a group


def members_of(node: Node, group: str = "") -> dict[str, Node]:
    """The copies of its members' metadata that a group holds, by their paths."""
    members = (node.get("consolidated_metadata") or {}).get("metadata", {})
    return {posixpath.join(group, path): member for path, member in members.items()}


def _node_digest(node: Node, attributes: Iterable[str]) -> str:
    """Attributes and arrays that a user has added play no part."""
    own = {name: node["attributes"].get(name) for name in attributes}
    without_members = {**(node.get("consolidated_metadata") or {}), "metadata": None}
    return digest({**node, "attributes": own, "consolidated_metadata": without_members})


def seals_of(layout: Mapping[str, bytes]) -> Seals:
    root = parse_metadata(layout[ROOT])
    seals = {key: [content[-SIGNATURE_BYTES:].hex()] for key, content in layout.items() if not key.endswith(ROOT)}
    for path, node in ({"": root} | members_of(root)).items():
        attributes = sorted(node["attributes"].keys() - {COMPLETE})
        seals[posixpath.join(path, ROOT)] = [_node_digest(node, attributes), *attributes]
    return seals


def is_as_sealed(seals: Seals, key: str, content: bytes) -> bool:
    """Whether a zarr.json is the one that was written. A group's copies of its members' metadata count too."""
    if key not in seals:
        return True
    path = posixpath.dirname(key)
    below = [name for name in seals if name.endswith(ROOT) and name.startswith(key.removesuffix(ROOT))]
    try:
        node = parse_metadata(content)
        nodes = {path: node} | members_of(node, path)
        return all(_node_digest(nodes[posixpath.dirname(name)], seals[name][1:]) == seals[name][0] for name in below)
    except (KeyError, TypeError, AttributeError):
        return False
