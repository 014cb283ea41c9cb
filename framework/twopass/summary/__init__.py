"""The sentences of a run: its verdict, warnings and limits, for the terminal and the page."""
