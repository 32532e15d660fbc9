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
SCALED = (
    "The rewards are scaled, by about {:.3g}. Give true_values the env with that reward wrapper, "
    "or turn the scaling off."
)
DISCOUNT = "The discount is wrong: this fits γ = {:.3g}, and not {:g}. Use one γ everywhere."
ENTROPY = (
    "The entropy term {}. Subtract α·log π(next action) from the next Q, inside the mask. A wrong "
    "log π can look the same, so pass log_probs from the same code too."
)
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
    "The gradient has the right direction, but is scaled by about {:.3g}, as scaled rewards or "
    "normalised advantages make it. Use rewards in EBs, and advantages as they are."
)
UNKNOWN = "No usual bug fits the {}, which have {}."
CRITIC = " See first that their critic is truth.critic, and not your own."
GREEDY = " A target that takes the best next action, as DQN's does, needs the truth of solve(env)."
STEP_WEIGHTS = (
    " The weights of the steps may be wrong: the one at time t counts γ to the power of t times, "
    "and short rollouts from a reset hold too many early steps."
)
NO_GRADIENT = (
    "The estimates are all 0. Look for a detach, a no_grad, or gradients read after zero_grad."
)
