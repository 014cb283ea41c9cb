"""This folder has a reader for each kind of source, which turns its files into monthly rows."""
