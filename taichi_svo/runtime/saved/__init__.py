"""Kernels compiled ahead of time, so that a build on the CPU need not import Taichi.

Taichi's Python side reads every kernel's source again in each process, and holds the interpreter
lock while it starts. Its C runtime does neither, and so starts beside the imports. Only `export`
imports Taichi, in a process of its own; the other modules do not even import NumPy.
"""
