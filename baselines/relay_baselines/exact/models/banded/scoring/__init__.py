"""Follow a policy on a chain that is refined until its scores are accurate."""
