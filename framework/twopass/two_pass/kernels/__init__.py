"""The numerical loops of both passes, in a subset of Python that `compiler` makes machine code of.

Python code imports only `entries`, to call the kernels, and `workspaces`, to lay out their memory.
The other modules import numba. For one asset they run in this order:

    block           the loop over the assets, which calls all that follows
    sample          gathers the asset's observed months
    prepare         forms and scales its Gram matrix, with `monomials` for a wide model
    path            weighs the groups, and walks down the grid of penalties
    tracking        moves from one penalty to the next, with `newton` where that stalls
    condition       finds the condition number of the selected columns
    cross_section   adds the asset to the sums of the second pass

A kernel allocates nothing, raises nothing and checks no bounds. It reads eight numbers at a time,
so rows are padded with zeros to a multiple of eight. `j & ~7` rounds j down to such a multiple.
"""
