"""Trading on the forecasts: a risk model, rules, their accounts, and tests of Sharpe ratios."""
