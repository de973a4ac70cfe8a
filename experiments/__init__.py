"""One script for each published figure or table: python -m experiments.NAME."""
