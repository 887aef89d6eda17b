"""How a client first reaches into a worker. Every version must keep this as it is."""

import os
import pickle

import taichi_svo


def inspect_worker(folders: list[str]) -> tuple[str, list[str]]:
    """The version here, and those of the folders that cannot be written from here."""
    return taichi_svo.__version__, [name for name in folders if not os.access(name, os.W_OK)]


def call(task: bytes, *needs: object) -> object:
    return pickle.loads(task)(*needs)
