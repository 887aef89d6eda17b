"""What a Jupyter kernel shows."""

import base64
import io
import os
import sys

import numpy as np
import pytest
from jupyter_client import KernelManager
from PIL import Image


@pytest.fixture
def cell(tmp_path):
    """Runs code, and returns what was printed and the data of the result."""
    sockets = {} if sys.platform == "win32" else {"transport": "ipc", "ip": "kernel"}
    manager = KernelManager(connection_file=str(tmp_path / "kernel.json"), **sockets)
    # ipykernel passes on what native code prints, but not if it sees that pytest runs.
    manager.start_kernel(env={k: v for k, v in os.environ.items() if k != "PYTEST_CURRENT_TEST"})
    client = manager.client()
    client.start_channels()
    client.wait_for_ready(timeout=120)

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=300)
        assert reply["content"]["status"] == "ok", reply["content"]
        contents = [message["content"] for message in messages]
        printed = "".join(content.get("text", "") for content in contents)
        return printed, next((content["data"] for content in contents if "data" in content), None)

    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def test_trees_fields_and_pictures(cell):
    assert cell("import taichi_svo, trimesh; cube = trimesh.creation.box()") == ("", None)
    counts = {
        "tree = taichi_svo.build(cube, 16); tree": 16**3 - 14**3,
        "taichi_svo.distance_field(tree)": 16**3 - 14**3,
        # One layer of centres on either side of each face.
        "taichi_svo.distance_field(cube, 16, band=1)": 18**3 - 14**3,
    }
    for code, count in counts.items():
        printed, shown = cell(code)
        assert printed == "" and f"{count:,} voxels" in shown["text/plain"]
    printed, shown = cell("picture = taichi_svo.render(tree, size=(40, 30), samples=1); picture")
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(shown["image/png"]))))
    assert (printed, pixels.shape) == ("", (30, 40, 3))
    # Native output comes late, so a last cell waits for it.
    printed, shown = cell("import time; time.sleep(0.5); int(picture.pixels.sum())")
    assert (printed, shown["text/plain"]) == ("", str(pixels.sum()))
