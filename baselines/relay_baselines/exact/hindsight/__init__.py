"""The most that a trace allows at fixed rate, to an agent that knows all of its rows ahead.

A row is one of four *symbols*: 1 if the source's link is up, plus 2 if the relay's is. The rows
repeat for ever, as they do in the env. At a *price* λ a slot earns what the env pays at that
`delay_price`, and the best mean of that, the *gain*, bounds every policy that keeps the limit.
"""
