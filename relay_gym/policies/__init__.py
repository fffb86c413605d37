"""The kinds of policy, and how each is called."""
