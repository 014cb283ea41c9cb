"""Portfolios that are sorted on the forecasts."""
