"""The Pareto front of return and cost."""

from matplotlib.figure import Figure

from chlamydia_baselines.presentation.plotting import PALETTE, literal, new_figure
from chlamydia_baselines.solver.constraints import ConstrainedSolution, ParetoFront


def front_chart(title: str, front: ParetoFront, best: ConstrainedSolution | None) -> Figure:
    figure, (ax,) = new_figure(1, 1, (6, 4))
    ax.plot(front.costs, front.returns, ".-", color=PALETTE[0], label="the best of all policies")
    if best:
        label = f"the best within the limit: {best.optimum:.2f}"
        ax.plot(best.expected_cost, best.optimum, "o", color=PALETTE[1], label=label)
    ax.set(title=literal(title), xlabel="expected cost", ylabel="expected return, in EBs")
    ax.legend(loc="lower right", frameon=False)
    return figure
