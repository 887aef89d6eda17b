"""Place the meshes of a glTF file's default scene."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.formats.meshes.checks import report_left_out
from taichi_svo.formats.meshes.gltf.accessors import Accessors
from taichi_svo.formats.meshes.gltf.document import Document, Entry
from taichi_svo.formats.meshes.gltf.primitives import Materials, Primitive, kind_of
from taichi_svo.formats.meshes.graph import composed, walk
from taichi_svo.formats.meshes.materials import TextureSet
from taichi_svo.formats.meshes.scene import Node, Part, SceneMesh

_DEFAULTS = {"translation": [0.0, 0, 0], "rotation": [0.0, 0, 0, 1], "scale": [1.0, 1, 1]}
_MATRIX_BYTES = 128


def read(path: Path, budget: Budget) -> SceneMesh:
    textures = TextureSet(path, budget)
    with np.errstate(all="ignore"):  # An overflow is refused later, as a vertex that is not finite.
        scene = _Scene(Document(path), textures)
        mesh = SceneMesh(path, scene.nodes(), textures)
    mesh.has_linear_colors, mesh.is_point_cloud = True, scene.kind == "points"
    report_left_out(path, scene.left_out)
    return mesh


class _Scene:
    def __init__(self, document: Document, textures: TextureSet) -> None:
        self._document, self._accessors = document, Accessors(document, textures.files)
        self._materials = Materials(document, self._accessors, textures)
        self._parts: dict[object, list[tuple[Part, bool]]] = {}
        self._all_to_world: dict[Entry, Array] = {}
        primitives = (p for mesh in document.all("meshes") for p in mesh.children("primitives"))
        kinds = Counter(map(kind_of, primitives))
        self.kind = "triangles" if kinds["triangles"] else "points"
        self.left_out = {
            f"primitives of {k}": n for k, n in kinds.items() if k not in (None, self.kind)
        }
        self.left_out["hidden nodes"] = len(document.all("nodes")) - len(
            _visible(document.all("nodes"))
        )

    def nodes(self) -> Iterator[Node]:
        document = self._document
        if not document.all("nodes"):  # A file without nodes is a library of meshes.
            for mesh in document.all("meshes"):
                yield Node(
                    _name(mesh), [(part, np.eye(4)) for part, _ in self._parts_of(mesh, mesh)]
                )
        roots = self._parentless()
        if document.all("scenes"):
            has_default, first = "scene" in document.root, document.all("scenes")[0]
            scene = document.named_by(document.root, "scene", "scenes") if has_default else first
            roots = document.listed_by(scene, "nodes", "nodes")
        for node, to_world in walk(document.path, _visible(roots), self._expand_visible):
            if "mesh" in node:
                matrices = self._instances(node, to_world)
                parts = self._parts_of(mesh := document.named_by(node, "mesh", "meshes"), node)
                self._accessors.spend(node, len(parts) * matrices.nbytes * (matrices.ndim > 2))
                placed = [(part, np.eye(4) if in_world else matrices) for part, in_world in parts]
                yield Node(_name(node) or _name(mesh), placed)

    def _parts_of(self, mesh: Entry, node: Entry) -> list[tuple[Part, bool]]:
        """Return a mesh's parts, each with whether a skin placed it, not the node's matrix."""
        weights = (node if "weights" in node else mesh).numbers("weights", [])
        skin = self._document.named_by(node, "skin", "skins") if "skin" in node else None
        key = mesh, weights.tobytes(), skin
        if key not in self._parts:
            self._parts[key], poses = [], None if skin is None else self._poses(skin)
            for entry in (p for p in mesh.children("primitives") if kind_of(p) == self.kind):
                primitive = Primitive(self._document, self._accessors, entry, weights)
                is_posed = poses is not None and primitive.is_skinned
                part = primitive.part(self._materials.of(entry), poses if is_posed else None)
                self._parts[key].append((part, is_posed))
        return self._parts[key]

    def _poses(self, skin: Entry) -> Array:
        """Return the (joints, 4, 4) matrices from the mesh's coordinates to the world."""
        self._all_to_world = self._all_to_world or dict(
            walk(self._document.path, self._parentless(), self._expand)
        )
        joints = self._document.listed_by(skin, "joints", "nodes")
        if not all(joint in self._all_to_world for joint in joints):
            raise skin.fault("has a joint that is inside itself")
        poses = np.array([self._all_to_world[joint] for joint in joints]).reshape(-1, 4, 4)
        if "inverseBindMatrices" in skin:
            inverses = self._accessors.read(skin, "inverseBindMatrices", (16,))
            if len(inverses) < len(joints):
                raise skin.fault("has fewer inverse bind matrices than joints")
            poses = poses @ inverses[: len(joints)].reshape(-1, 4, 4).transpose(0, 2, 1)
        return poses

    def _instances(self, node: Entry, to_world: Array) -> Array:
        listed = node.extension("EXT_mesh_gpu_instancing").child("attributes")
        given = {
            name: self._accessors.read(listed, name.upper(), (len(default),))
            for name, default in _DEFAULTS.items()
            if name.upper() in listed
        }
        if not given:
            return to_world
        if len(counts := {len(values) for values in given.values()}) > 1:
            raise listed.fault("lists different numbers of instances")
        self._accessors.spend(listed, 2 * _MATRIX_BYTES * counts.pop())
        parts = (np.array(given.get(name, default), float) for name, default in _DEFAULTS.items())
        matrices: Array = to_world @ composed(*parts)
        return matrices

    def _parentless(self) -> list[Entry]:
        nodes = self._document.all("nodes")
        children = {child for node in nodes for child in self._children(node)}
        return [node for node in nodes if node not in children]

    def _children(self, node: Entry) -> list[Entry]:
        return self._document.listed_by(node, "children", "nodes")

    def _expand(self, node: Entry) -> tuple[Array, list[Entry]]:
        matrix = node.numbers("matrix", np.eye(4).reshape(-1)).reshape(4, 4).T
        if any(name in node for name in _DEFAULTS):
            matrix = matrix @ composed(*(node.numbers(*pair) for pair in _DEFAULTS.items()))
        return matrix, self._children(node)

    def _expand_visible(self, node: Entry) -> tuple[Array, list[Entry]]:
        matrix, children = self._expand(node)
        return matrix, _visible(children)


def _name(entry: Entry) -> str:
    return str(entry.fields.get("name") or "")


def _visible(nodes: list[Entry]) -> list[Entry]:
    return [n for n in nodes if n.extension("KHR_node_visibility").get("visible", bool, True)]
