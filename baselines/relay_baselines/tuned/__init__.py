"""Baselines whose settings are fitted to a delay limit, by scoring candidates."""
