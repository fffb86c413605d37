"""The best policy at given prices, and within the limits."""
