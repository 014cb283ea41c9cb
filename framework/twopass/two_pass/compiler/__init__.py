"""What turns the kernels into machine code, keeps that code on disk, and calls it.

Nothing here knows the estimator. Python code uses `native` to call a kernel, `memory` to hand it
its data, and `warm_up` to compile ahead of a run. Kernels are written with `jit`, `pointers` and
`simd`. Those three import numba, and are imported only when the cache lacks some machine code.
"""
