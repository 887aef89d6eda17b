"""Put three parts on one grid, write their labels for a solver, and draw them cut open.

Run it as ``python examples/assembly.py FOLDER``. ParaView opens the .vti.
"""

import sys
from pathlib import Path

import trimesh

import taichi_svo


def main(folder: Path) -> None:
    # Where parts overlap the later one wins, so the wire displaces the lens and the housing.
    parts = {
        "housing": trimesh.creation.box(extents=(40, 24, 24)),
        "lens": trimesh.creation.icosphere(4, radius=9),
        "wire": trimesh.creation.cylinder(2, segment=[(-26, -6, 0), (26, 6, 0)]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    tree = taichi_svo.build(
        taichi_svo.Assembly(parts),
        output=folder / "assembly.vti",
        voxel_size=0.25,
        crop=True,
        rule="center",
        labels="file",
    )
    taichi_svo.render(tree, folder / "assembly.png", cut="z", size=(800, 500))
    labels = tree.labels()
    for label, name in enumerate(tree.label_names, 1):
        print(f"{label} {name}: {(labels == label).sum() * tree.voxel_size**3:.0f} mm^3")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "."))
