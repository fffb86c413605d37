"""What runs any job: its folder, resuming, workers, Ray, and the user's own code."""
