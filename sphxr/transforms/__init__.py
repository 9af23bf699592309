"""Labelled coefficients, analysis and synthesis, and the engines behind them."""
