"""Systems that users declare as one class.

`system` has that class, and `laws` and `links` its laws of chance. `layout` reads a declaration,
`slots` runs its `step`, and `listing` runs `step` in every state to make a `table`. The envs play
that table through `dynamics`.
"""
