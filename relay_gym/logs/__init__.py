"""Read measured files: their `formats`, their `layout`, their `cells`, and whole `traces`.

The env's `trace=` and the converter in `relay_agents.traces` share all but `traces`.
"""
