"""The exact optimum and exact scores of a network, from a list of its queues' states."""
