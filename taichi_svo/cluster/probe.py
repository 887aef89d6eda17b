"""The first functions that a client calls on a worker. No version may change them."""

import os
import pickle

import taichi_svo


def inspect_worker(folders: list[str]) -> tuple[str, list[str]]:
    """Return this worker's version, and those of the folders that it cannot write to."""
    return taichi_svo.__version__, [name for name in folders if not os.access(name, os.W_OK)]


def call(task: bytes, *needs: object) -> object:
    return pickle.loads(task)(*needs)
