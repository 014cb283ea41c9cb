"""This folder checks the data of an import, and records what was read and what was dropped."""
