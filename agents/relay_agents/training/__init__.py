"""Training with Stable-Baselines3. `settings` imports no torch; `run` holds `train`."""
