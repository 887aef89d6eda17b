"""Place the geometry of a Collada file's visual scene, with skins in their stored pose."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import warn
from taichi_svo.core.mesh import PerCorner
from taichi_svo.formats.meshes.checks import check_indices, truncated
from taichi_svo.formats.meshes.collada.document import Document, input_source
from taichi_svo.formats.meshes.collada.parts import SURFACES, bound_material, part_of
from taichi_svo.formats.meshes.graph import blended, composed, moved_each, walk
from taichi_svo.formats.meshes.materials import TextureSet
from taichi_svo.formats.meshes.scene import Node, Part, SceneMesh


def read(path: Path, budget: Budget) -> SceneMesh:
    textures = TextureSet(path, budget)
    with np.errstate(all="ignore"):  # An overflow is refused later, as a vertex that is not finite.
        return SceneMesh(path, _Scene(Document(path), textures).nodes(), textures)


class _Scene:
    def __init__(self, document: Document, textures: TextureSet) -> None:
        self._document, self._textures = document, textures
        self._parts: dict[object, list[Part]] = {}
        self._controlled_parts: dict[Element, list[tuple[Part, Array | None]]] = {}
        use = document.root.find("scene/instance_visual_scene")
        scenes = document.root.findall("library_visual_scenes/visual_scene")[:1]
        if use is not None:
            scenes = [document.linked(use.get("url"), "visual_scene")]
        self._placed = list(walk(document.path, scenes, self._expand))
        self._to_world = dict(self._placed)

    def nodes(self) -> Iterator[Node]:
        for node, to_world in self._placed:
            yield Node(node.get("name") or node.get("id", ""), self._placed_by(node, to_world))

    def _placed_by(self, node: Element, to_world: Array) -> Iterator[tuple[Part, Array]]:
        for use in node.findall("instance_geometry"):
            geometry = self._document.linked(use.get("url"), "geometry")
            yield from ((part, to_world) for part in self._parts_of(geometry, use))
        for use in node.findall("instance_controller"):
            if use not in self._controlled_parts:
                self._controlled_parts[use] = list(self._controlled(use))
            for part, to_node in self._controlled_parts[use]:
                yield part, np.eye(4) if to_node is None else to_world @ to_node

    def _parts_of(self, geometry: Element, use: Element) -> list[Part]:
        bindings = {binding.get("symbol"): binding for binding in use.iter("instance_material")}
        key = geometry, *((symbol, binding.get("target")) for symbol, binding in bindings.items())
        if key not in self._parts:
            self._parts[key] = []
            if geometry.find("brep") is not None:
                warn(f"{self._document.path}: a B-rep solid is left out. Export it as a mesh.")
            for primitive in (p for p in geometry.findall("mesh/*") if p.tag in SURFACES):
                binding = bindings.get(primitive.get("material"), Element("none"))
                material, uv_set = bound_material(self._document, binding, self._textures)
                if part := part_of(self._document, primitive, uv_set):
                    self._parts[key].append(part.dress(material, self._textures))
        return self._parts[key]

    def _controlled(self, use: Element) -> Iterator[tuple[Part, Array | None]]:
        """Yield a skin's or morph's parts, with matrices to the node, or None if in world space."""
        document = self._document
        source = document.linked(use.get("url"), "controller")
        if (skin := source.find("skin")) is not None:
            source = document.linked(skin.get("source"), "geometry", "controller")
        if (morph := source.find("morph")) is not None:
            source = document.linked(morph.get("source"), "geometry")
            if document.table(input_source(morph.find("targets"), "MORPH_WEIGHT"), 1).any():
                warn(f"{document.path}: a morph is read without its targets. Export it as glTF.")
        for part in self._parts_of(source, use):
            if skin is None:
                yield part, np.eye(4)
                continue
            shape = document.numbers(skin.find("bind_shape_matrix"), 16)
            bind = shape.reshape(4, 4) if len(shape) else np.eye(4)
            points, poses = part.positions.table, self._poses(skin, use)
            if poses is None:
                yield part, bind
            else:
                posed = moved_each(points, self._skin_matrices(skin, len(points), poses) @ bind)
                positions = PerCorner(posed, part.positions.indices)
                yield replace(part, positions=positions, normals=None), None

    def _poses(self, skin: Element, use: Element) -> Array | None:
        """Return (joints, 4, 4) bound-shape-to-world matrices, or None if a joint is unplaced."""
        document, joints = self._document, skin.find("joints")
        listed = document.linked(input_source(joints, "JOINT"), "source")
        names = (listed.findtext("Name_array") or listed.findtext("IDREF_array") or "").split()
        skeletons = (document.find(entry.text, "node") for entry in use.findall("skeleton"))
        nodes = [*(n for s in skeletons if s is not None for n in s.iter("node")), *self._to_world]
        named = {node.get(key): node for key in ("name", "id", "sid") for node in reversed(nodes)}
        inverses = document.table(input_source(joints, "INV_BIND_MATRIX"), 16).reshape(-1, 4, 4)
        if len(inverses) != len(names) or not all(named.get(n) in self._to_world for n in names):
            return None
        poses: Array = np.reshape([self._to_world[named[n]] for n in names], (-1, 4, 4)) @ inverses
        return poses

    def _skin_matrices(self, skin: Element, count: int, poses: Array) -> Array:
        document = self._document
        weights = document.table(input_source(skin.find("vertex_weights"), "WEIGHT"), 1)[:, 0]
        sizes, pairs = (document.indices(skin.find(f"vertex_weights/{t}")) for t in ("vcount", "v"))
        if len(sizes) > count or 2 * sizes.sum() != len(pairs) or (sizes < 0).any():
            raise truncated(document.path, "a skin's weights do not match its vertices")
        is_swapped = skin.find("vertex_weights/input[@semantic='JOINT'][@offset='1']") is not None
        joints, picks = pairs.reshape(-1, 2).T[:: -1 if is_swapped else 1]
        check_indices(document.path, picks, len(weights), "weight")
        check_indices(document.path, joints + 1, len(poses) + 1, "joint")
        with_shape = np.concatenate([poses, np.eye(4)[None]])  # The joint -1 is the shape itself.
        vertices = np.repeat(np.arange(len(sizes)), sizes)
        return blended(count, vertices, joints, weights[picks], with_shape)

    def _expand(self, node: Element) -> tuple[Array, list[Element]]:
        matrix = np.eye(4)
        for step in node:
            matrix = matrix @ self._step(step)
        uses = (use.get("url") for use in node.findall("instance_node"))
        instances = [self._document.linked(link, "node", "visual_scene") for link in uses]
        return matrix, [*node.findall("node"), *instances]

    def _step(self, step: Element) -> Array:
        """Return the matrix of one child of a node, or the identity if it is no transform."""
        numbers, matrix = self._document.numbers, np.eye(4)
        if step.tag == "matrix":
            matrix = numbers(step, 16).reshape(4, 4)
        elif step.tag == "translate":
            matrix[:3, 3] = numbers(step, 3)
        elif step.tag == "scale":
            matrix[:3, :3] = np.diag(numbers(step, 3))
        elif step.tag == "rotate":
            axis, (degrees,) = np.split(numbers(step, 4), [3])
            half = np.radians(degrees) / 2
            turn = np.append(_unit(axis) * np.sin(half), np.cos(half))
            matrix = composed(np.zeros(3), turn, np.ones(3))
        elif step.tag == "lookat":
            eye, target, up = numbers(step, 9).reshape(3, 3)
            back = _unit(eye - target)
            right = _unit(np.cross(up, back))
            matrix[:3] = np.column_stack([right, np.cross(back, right), back, eye])
        elif step.tag == "skew":
            warn(f"{self._document.path}: a skew is left out. Export it with baked matrices.")
        return matrix


def _unit(vector: Array) -> Array:
    scaled: Array = vector / (np.linalg.norm(vector) or 1)
    return scaled
