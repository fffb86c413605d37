"""Policies for a network of relays. Each ranks the links, and takes the first."""
