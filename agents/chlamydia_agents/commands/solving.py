"""`chlamydia solve` and `chlamydia reproduce`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import chlamydia_baselines as baselines
from chlamydia_agents.commands import console
from chlamydia_agents.commands.cost_option import solve_with_cost
from chlamydia_agents.commands.cvar_option import Level, cvar_rows
from chlamydia_baselines.paper.reproduction import TABLE_DIGITS, table_rows
from chlamydia_baselines.presentation.policy_in_words import policy_in_words
from chlamydia_env import make_env
from chlamydia_env.model.scenarios import scenario_label
from chlamydia_env.model.stored_keywords import live_keywords
from chlamydia_env.support.files import refuse_to_overwrite


@console.env_options(*console.SCENARIO_OPTIONS, "action_levels", "cost")
def solve(
    env: dict[str, Any],
    name: Annotated[str | None, typer.Argument(help="Short for --scenario NAME.")] = None,
    state: Annotated[
        tuple[int, int],
        typer.Option(metavar="X Y", help="The state to show the optimal value and p for."),
    ] = (1, 0),
    save: Annotated[Path | None, typer.Option(help="Write the solution to this file.")] = None,
    as_json: console.Json = False,
    cvar: Level = None,
    limit: Annotated[
        float | None,
        typer.Option(help="With --cost: the most that an episode may cost on average."),
    ] = None,
    out: Annotated[Path, typer.Option(help="With --cost: the folder for the figure.")] = Path(),
) -> None:
    """Compute the optimal policy and its expected return, or with --cost the Pareto front."""
    if name is not None and env.setdefault("scenario", name) != name:
        raise ValueError(f"two scenarios were given: {name} and {env['scenario']}")
    if save is not None and cvar is not None:
        raise ValueError("--save stores the policy with the best mean, and cannot go with --cvar")
    keywords = live_keywords(env)
    refuse_to_overwrite([save] if save else [], console.input_files(env))
    problem = make_env(**keywords)
    if "cost" in env or limit is not None or out != Path():
        if "cost" not in env:
            raise ValueError("--limit and --out need --cost: no-ebs, time or module:function")
        if save or cvar is not None or state != (1, 0):
            raise ValueError("--cost cannot go with --save, --cvar or --state")
        label = f"{scenario_label(**env)}, cost {env['cost']}"
        return solve_with_cost(problem, label, limit, out, as_json)
    cautious = None if cvar is None else baselines.solve_risk(problem, cvar=cvar)
    solution = continuous = baselines.solve(problem)
    levels = keywords.pop("action_levels", None)
    if levels:
        continuous = baselines.solve(make_env(**keywords))
    result: dict[str, Any] = {
        "scenario": scenario_label(**env),
        "action_levels": levels,
        "optimal_return": solution.optimal_return,
        "continuous_optimal_return": continuous.optimal_return,
        "error_bound": solution.error_bound,
        "state": state,
        "value": solution.value(*state),  # of one cell
        "p": solution.action(*state),
    }
    if cvar and cautious:
        result |= cautious.shortfall(baselines.evaluate(solution, problem), cvar)
        result["cvar_p"] = cautious.action(*state)
    if save is not None:
        solution.save(save)
    if as_json:
        return console.print_json(result)
    rows = [("optimal return", f"{continuous.optimal_return:.6f}")]
    if solution.encoding.cells > 1:
        rows.append(("of one cell, as V* and p are", f"{continuous.value(1, 0):.6f}"))
    if levels:
        rows.append((f"optimal return with {levels} levels", f"{solution.optimal_return:.6f}"))
    rows.append(("error bound", f"{solution.error_bound:.1e}"))
    if state != (1, 0):
        rows += [(f"V*{state}", f"{result['value']:.6f}"), (f"p{state}", f"{result['p']:.6f}")]
    if cautious:
        rows += cvar_rows(result, "the policy with the best mean", levels)
        if state != (1, 0):
            rows.append((f"p{state} for the best CVaR", f"{result['cvar_p']:.6f}"))
    console.print_table(result["scenario"], ["", ""], rows)
    return print("\n  ".join(policy_in_words(solution, *state)))


def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for figures and tables.")] = Path("paper"),
    seed: console.Seed = 0,
    as_json: console.Json = False,
) -> None:
    """Write every figure and table of the paper, from exact results."""
    results = baselines.reproduce(out, seed)
    if as_json:
        return console.print_json(results)
    titles = [
        "The optimal return, h(1, 0) in the paper",
        "Table 1: balanced, means given a living host",
    ]
    for title, (key, digits) in zip(titles, TABLE_DIGITS.items(), strict=True):
        header, *rows = table_rows(results[key], digits)
        console.print_table(title, header, rows)
    for name, case in results["theorem_1"].items():
        best, doublings = case["optimal_return"], case["optimal_doublings"]
        print(f"Theorem 1, {name}: optimum {best:.6f}, with doublings in {doublings}")
    return print(f"Figures and tables are in {out}")
