"""The Gymnasium envs. Users' own IDs may name the entry point "relay_gym.env:RelayEnv"."""

from relay_gym.env.single import RelayEnv as RelayEnv
