"""The figures of a run, one function each. `twopass.plots` is their public home."""
