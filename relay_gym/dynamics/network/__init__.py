"""Several relays side by side, or packets with a deadline, at one fixed rate."""
