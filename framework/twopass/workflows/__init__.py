"""The calls that users make. Each runs the layers below it in order."""
