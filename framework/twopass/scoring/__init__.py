"""The scores of a run, computed from the finished forecasts in its folder."""
