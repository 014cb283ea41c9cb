"""Compiled code, and what builds, stores and loads it.

Python code uses `native`, `warm_up` and `workspaces`. The other modules import numba, and are
themselves imported only when the cache lacks their machine code.
"""
