"""Making forecasts from finished fits, and writing or validating them."""
