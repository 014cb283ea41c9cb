"""Ranks, tests and the rule of the verdict. Arrays go in, and numbers come out."""
