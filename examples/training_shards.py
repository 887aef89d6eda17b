"""Turn a folder of models into shards of samples, and read those in forked workers.

Run it as ``python examples/training_shards.py MODELS SHARDS``. A PyTorch ``DataLoader`` can take
`Shards` as its data set as it is.
"""

import multiprocessing
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import taichi_svo

POINTS_AN_ITEM = 2048


class Shards:
    """Each item is some points of one model, with their signed distances."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        with np.load(self.paths[index]) as shard:
            points = np.concatenate([shard["near_points"], shard["uniform_points"]])
            distances = np.concatenate([shard["near_distances"], shard["uniform_distances"]])
        chosen = np.random.default_rng().choice(len(points), POINTS_AN_ITEM)
        return points[chosen], distances[chosen]


def main(models: Path, folder: Path) -> None:
    paths: list[Path] = []
    # A second run passes over the shards that are up to date.
    for result in taichi_svo.sample_many(
        models, folder / "{stem}.npz", normalize=True, fill="outer", skip_existing=True
    ):
        print(result.source.name, result.status, result.error or "")
        paths += result.outputs
    shards = Shards(paths)
    with multiprocessing.get_context("fork").Pool(2) as workers:
        for points, distances in workers.imap(shards.__getitem__, range(len(shards))):
            print(f"{len(points)} points, {(distances < 0).mean():.0%} of them inside")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
