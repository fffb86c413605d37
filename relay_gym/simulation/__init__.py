"""`simulate`, and the intervals of its results."""
