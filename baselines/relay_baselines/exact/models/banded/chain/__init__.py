"""The queue's states, the channel's panels, and the Markov chain that some decisions make."""
