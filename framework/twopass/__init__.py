"""Out-of-sample backtests of conditional factor models on unbalanced stock panels."""
