"""What the author of a strategy or a score touches: base classes, data, options and tables."""
