"""This folder turns the rows of the sources into a panel: it lags, screens and ranks them."""
