"""Read the distribution of a memoryless policy's action, or refuse a policy that hides it."""
