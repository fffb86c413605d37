"""The wrappers around a user's env: what they change, and copies of them to score through."""
