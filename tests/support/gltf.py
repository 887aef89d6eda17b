"""Write small glTF files, and look at what a build makes of a model."""

import base64
import io
import json
from pathlib import Path

import numpy as np
from PIL import Image

import taichi_svo

CASES = Path(__file__).parent.parent / "cases"
TRIANGLE = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]
RED, GREEN, BLUE, YELLOW = (255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 255, 0)
_COMPONENTS = {"i1": 5120, "u1": 5121, "i2": 5122, "u2": 5123, "u4": 5125, "f4": 5126}
_TYPES = {1: "SCALAR", 2: "VEC2", 3: "VEC3", 4: "VEC4", 16: "MAT4"}


def png(rows):
    file = io.BytesIO()
    Image.fromarray(np.array(rows, np.uint8)).save(file, "PNG")
    return file.getvalue()


def data_uri(data):
    return "data:application/octet-stream;base64," + base64.b64encode(data).decode()


class Gltf:
    def __init__(self):
        self.fields = {"asset": {"version": "2.0"}}

    def add(self, kind, **fields):
        self.fields.setdefault(kind, []).append(fields)
        return len(self.fields[kind]) - 1

    def view(self, data, **fields):
        buffer = self.add("buffers", byteLength=len(data), uri=data_uri(data))
        return self.add("bufferViews", buffer=buffer, byteLength=len(data), **fields)

    def accessor(self, values, dtype="f4", **fields):
        rows = np.array(values, dtype).reshape(len(values), -1)
        described = {"componentType": _COMPONENTS[dtype], "type": _TYPES[rows.shape[1]]}
        view = self.view(rows.tobytes())
        return self.add("accessors", bufferView=view, count=len(rows), **described | fields)

    def mesh(self, points=TRIANGLE, attributes=None, **primitive):
        attributes = {"POSITION": self.accessor(points), **(attributes or {})}
        return self.add("meshes", primitives=[{"attributes": attributes, **primitive}])

    def textured(self, image, sampler=None, usage=None, factor=(1, 1, 1, 1), **material):
        source = self.add("images", uri=data_uri(png(image)))
        texture = self.add("textures", source=source, sampler=self.add("samplers", **sampler or {}))
        base = {"baseColorTexture": {"index": texture, **(usage or {})}, "baseColorFactor": factor}
        return self.add("materials", pbrMetallicRoughness=base, **material)

    def save(self, name="m.gltf", **node):
        """With one more node, if that is given."""
        if node:
            self.add("nodes", **node)
        Path(name).write_text(json.dumps(self.fields))
        return name


def colors_of(source, size=8, **options):
    """The set of the voxels' colours, from 0 to 255."""
    colors = np.rint(taichi_svo.build(source, size, **options).colors() * 255)
    return set(map(tuple, colors.astype(int).tolist()))


def shape_of(source):
    """The area, then the box."""
    facts = taichi_svo.info(source)
    return [facts["area"], *facts["bounds"]]


def srgb_byte(light):
    return round(
        255 * (12.92 * light if light <= 0.0031308 else 1.055 * light ** (1 / 2.4) - 0.055)
    )
