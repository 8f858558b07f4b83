"""How good forecasts were: backtests, baselines and scores."""
