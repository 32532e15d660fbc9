"""The mathematics. It takes a death model, rewards and a chooser, and returns arrays.

A host holds x RBs and y EBs. In a step each RB divides with probability p, and otherwise becomes an
EB. If j of them divide, the next state is (2j, x + y − j), and the host then dies with probability
d, which a `DeathModel` gives. The episode ends if it does, or if j = 0, and pays the EBs. So

    g(j) = d·(x + y − j) + (1 − d)·V(2j, x + y − j)      what j divisions are worth
    Q(x, y, p) = E g(j), where j ~ Binomial(x, p)        the backup
    V*(x, y) = max over p of Q(x, y, p)                  the paper's h, for a host that is alive

In Theorem 2, d depends on (x, y), and is 1 from a capacity on. Every division adds one bacterium,
so V is known on a diagonal x + y = n once it is known on all higher ones. Here is that recursion
for 11 evenly spaced `levels` of p, and its fast form:

    >>> from functools import cache
    >>> from chlamydia_baselines.exact.bellman import bellman_step
    >>> from chlamydia_baselines.exact.optimum import find_optimum
    >>> from chlamydia_env.model.death import LoadDeath
    >>> model = LoadDeath(alpha=3, beta=1, c0=0.01, capacity=24)
    >>> @cache
    ... def value(x, y):
    ...     return bellman_step(model, value, x, y, [k / 10 for k in range(11)])
    >>> round(value(1, 0), 9) == round(find_optimum(model, levels=11).optimal_return, 9)
    True

In Theorem 1 a model is `timed`: d depends on the generation alone, which is otherwise ignored.
A model's `horizon` is the most steps of an episode. A kernel is a function that numba compiles.

Read the files in this order:

1. `bellman` has the three formulas as they stand. For speed, `backup/state_tables` computes g from
   `backup/rewards` for a whole diagonal, and `backup/binomial` computes Q for one p.
2. `backward_induction` goes down the diagonals, and `maximum/` finds the best p in each state.
   `workers` shares that among threads.
3. `value_function` and `optimum` look up V, Q and p*, or have them from Theorem 1's closed form.
   `risk` changes what is paid.
4. `policy_values` goes down the diagonals with a chooser's p in place of the best one. A chooser is
   a policy: a function from states to a mixture over p, whose Q `backup/expectations` computes.
5. `forward_pass` pushes probability up the diagonals, which gives a chooser's visits and returns.
6. `regret` and `gradient_weights` weigh the values of 3 and 4 by the visits of 5.
7. `constraints` solves for the return minus a multiple of a cost, and `cost_search` finds the
   multiple that meets a limit. `least_cost` handles a limit that no finite multiple meets.
"""
