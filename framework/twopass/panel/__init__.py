"""The panel: its schema, its checks, its store, and simulated ones."""
