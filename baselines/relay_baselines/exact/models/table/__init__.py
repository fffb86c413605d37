"""The model of a declared system: any finite Markov decision process, given by its table."""
