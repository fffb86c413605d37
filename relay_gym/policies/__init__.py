"""The forms of policy, and how each is called."""
