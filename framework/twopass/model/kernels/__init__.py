"""Compiled code. Import it late: loading numba takes half a second."""
