"""The scores that judge the forecasts of single stocks."""
