"""Solve a finite constrained Markov decision process under the average-reward criterion.

In state s, action a earns the reward r(s, a), incurs a cost c_k(s, a) for each limit k, and leads
to s' with probability p(s' | s, a). The aim is the greatest long-run mean of r, the *gain*, among
the policies under which no c_k has a positive mean.

**Without limits** (Puterman, Markov Decision Processes, 1994, chapters 8 and 9) the optimal gain g
and the *bias* h, here called the values, solve the Bellman optimality equation

    g + h(s) = (T h)(s) = max over a of  r(s, a) + Σ p(s' | s, a) h(s').

For any h, no policy gains more than max(T h − h), and the policy that is greedy for h gains at
least min(T h − h). *Policy iteration* narrows that span: it alternates the greedy step with solving
the greedy policy's own linear equations for h.

**With limits** (Altman, Constrained Markov Decision Processes, 1999, chapter 4) all long-run means
are linear in a policy's *occupation measure*, here called its occupancy. So for any *Lagrange
multipliers* λ ≥ 0, here also called prices, the optimal gain of the reward r − λ·c bounds the
optimum, and the least such bound is reached. A mixture of deterministic policies reaches it, with
at most one more of them than there are limits. If they share one closed class, so does the
stationary policy that follows each in proportion to its weight times its occupancy of the state.

The engine takes a model's operators, and never needs the whole of p as a matrix:

- `model`: what `solve`, `evaluate` and `regret` ask of a model.
- `mixture`: the search for the multipliers, and the mixture that keeps the limits.
- `iteration`: policy iteration, for the best deterministic policy at given multipliers.
- `chains`: the reachable states, their transition table, and the long run of a policy's chain.
- `linear`: the linear solves for values and stationary distributions.
"""
