"""The paper's estimator: its strategy classes, its tables and its mathematics."""
