"""Scenario files, the Monte Carlo runner, statistics, results and plots."""
