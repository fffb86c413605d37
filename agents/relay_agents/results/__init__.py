"""Scores, as they are made, summed up over seeds and stored."""
