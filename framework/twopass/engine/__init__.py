"""Splits, the strategy contract, and the tasks that fit and forecast."""
