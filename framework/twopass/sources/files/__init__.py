"""This folder reads files as people save them, in any format, into columns of typed values."""
