"""Where the SNRs of the two links come from."""
