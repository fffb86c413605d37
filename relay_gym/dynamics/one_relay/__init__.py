"""The paper's system: one relay with a buffer, between two links."""
