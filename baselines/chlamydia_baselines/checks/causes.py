"""The usual bugs, each with its cure."""

AUTORESET = (
    "The step after an autoreset is taken as real: rows whose observation is an episode's last "
    "have estimates. Leave them out of the loss and pass NaN here, or use the autoreset "
    "mode SameStep."
)
NORMALISED = (
    "The advantages are normalised, to a mean of 0 and a std of 1. That suits a loss, but not the "
    "value targets. Pass them as they are before that."
)
BOOTSTRAPPED = (
    "It bootstraps after termination: the target of an episode's last step is not just its reward. "
    "Multiply the next value, and the next advantage, by 1 − terminated."
)
TRUNCATION = (
    "Truncation is taken for termination: where a time limit cuts an episode, the target has no "
    "next value. Mask that value by terminated alone, and not by terminated or truncated."
)
RESET_OBSERVATION = (
    "The reset observation is taken for the final one: truncated steps bootstrap from the start of "
    "the next episode. Use info['final_obs'], or Stable-Baselines3's terminal_observation."
)
MASK = (
    "The mask is off by one step: targets end at another row than their episode does. The flag "
    "that step t returns belongs to the value of step t + 1."
)
REWARD = (
    "The reward is off by one step: targets hold the reward of another row. Store each reward with "
    "the observation and the action that it was paid for."
)
NO_ERROR_AT_TRUNCATION = (
    "The TD error is dropped where a time limit cuts an episode, so those steps teach nothing, "
    "while those that terminate do. Bootstrap from the final observation there."
)
NEXT_RETURN = (
    "The return runs on past a truncation: it takes in that of the next episode. Where a time "
    "limit cuts an episode, start again from the value of its final observation."
)
OWN_LAST_VALUE = (
    "The last value of the rollout is taken from the row before: the last step bootstraps from its "
    "own observation. Ask the critic about the observation that this step returned."
)
NO_LAST_VALUE = (
    "The rollout's last step has no next value, though its episode goes on. Bootstrap from the "
    "observation that this step returned, or pass NaN for episodes that are not whole."
)
SCALED = (
    "The rewards are scaled, by about {scale:.3g}. Give true_values the env with that reward "
    "wrapper, or turn the scaling off."
)
NO_REWARD = (
    "The reward is missing from the targets, or is masked with the next value. Add each step's "
    "reward outside the mask."
)
REWARD_SIGN = (
    "The rewards have the wrong sign: the targets hold {scale:.3g} times each. Add the reward, and "
    "do not subtract it."
)
DISCOUNT = (
    "The discount is wrong: this fits γ = {gamma:.7g}, and not {true_gamma:g}. "
    "Use one γ everywhere."
)
DISCOUNTED_ONCE = (
    "The discount is wrong in targets over {steps} steps: their next value is discounted only "
    "once. Multiply it by γ to the power of the steps that were summed."
)
_ENTROPY_CURE = " Subtract α·log π(next action) from the next Q, inside the mask."
NO_ENTROPY = "The entropy term is missing." + _ENTROPY_CURE
ENTROPY_SIGN = "The entropy term has the wrong sign." + _ENTROPY_CURE
UNMASKED_ENTROPY = "The entropy term is outside the mask, so last steps get it." + _ENTROPY_CURE
OFF_POLICY = (
    "The actions are not drawn from this policy: their true advantages have {}. Collect them with "
    "the weights that true_values was given, and with the same value of deterministic."
)
TANH = (
    "The tanh correction is {} in the log-probabilities. Subtract log(1 − tanh(u)²) from the log "
    "density of the draw u."
)
CLIPPED = (
    "The log-probability is that of the clipped action. Store the draw as it was, and take its "
    "log-probability; clip only the copy that goes to the env."
)
SIGN = (
    "The gradient has the wrong sign: it points downhill. The gradient of a loss is minus that of "
    "the return, so either the loss lacks its minus, or you should pass minus its gradient here."
)
LENGTH = (
    "The gradient is scaled by about {:.3g}. Look for whatever multiplies all of it, such as "
    "scaled rewards, normalised advantages, or a sum in the place of a mean."
)
NO_SIGNAL = (
    "The estimates have no signal: their mean cannot be told from 0, though the gradient would "
    "have shown. See that each log-probability meets the return of its own step."
)
UNKNOWN = "No usual bug fits the {}, so only this is known: {}."
_CRITIC = " The test holds only if their critic is truth.critic, and not your own."
PRECONDITIONS = {
    "advantages": _CRITIC,
    "value_targets": _CRITIC,
    "q_targets": _CRITIC + " For the best next action, as in DQN, use the truth of solve(env).",
}
STEP_WEIGHTS = (
    "The weights of the steps are wrong: all count alike, and the one at time t must count γ to "
    "the power of t times. Most PPO code leaves that out, so test it with γ = 1."
)
NO_GRADIENT = (
    "The estimates are all 0. Look for a detach, a no_grad, or gradients read after zero_grad."
)


def of_scale(scale: float) -> str:
    """Return the cause for rewards that are multiplied by this, with the scale still to fill in."""
    if abs(scale) < 1e-6:
        return NO_REWARD
    return SCALED if scale > 0 else REWARD_SIGN


def one_of(explanations: list[list[str]]) -> list[str]:
    """Return the causes that all explanations share, and one sentence with their alternatives."""
    if not explanations:
        return []
    shared = [cause for cause in explanations[0] if all(cause in one for one in explanations)]
    rests = [" ".join(cause for cause in one if cause not in shared) for one in explanations]
    alternatives = list(dict.fromkeys(rests))
    if len(alternatives) == 1:
        return shared
    return [*shared, "Several causes fit equally well. " + " Or else: ".join(alternatives)]
