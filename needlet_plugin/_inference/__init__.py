"""Null laws of any statistic, from the model or from simulations."""
