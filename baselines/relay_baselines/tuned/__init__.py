"""The paper's delay-limited protocols, whose parameters are found by scoring candidates."""
