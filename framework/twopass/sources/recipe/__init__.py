"""This folder says what a recipe means: its keys, its formulas, and templates to start from."""
