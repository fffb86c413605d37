"""All that training knows of relays. Other modules enter through `traits` or `knowledge` alone.

`traits` has what follows from a scenario's fields, and loads no torch. `knowledge` puts the other
modules together for one run.
"""
