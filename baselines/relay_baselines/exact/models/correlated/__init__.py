"""One relay at fixed rate, on a grid of the two SNRs: correlated fading, outdated knowledge."""
