"""The scores of a comparison, as they are made, stored and ranked."""
