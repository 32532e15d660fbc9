"""Double fitted Q-iteration: play a round, then refit Q to all the steps so far, a few times over.

It knows nothing of how RBs divide or hosts die. From the observation space it reads the capacity,
to scale its inputs and rewards.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from chlamydia_agents.learners.fitted_q.network import GRID, LEVELS, TWINS, TwinQ
from chlamydia_agents.learners.fitted_q.q_table import QTable, corrected, most_visited
from chlamydia_agents.learners.fitted_q.replay_buffer import END, ReplayBuffer, Transitions
from chlamydia_agents.learners.memory_limit import check_memory
from chlamydia_agents.learners.raw_observation_envs import raw_observation_envs
from chlamydia_env.encoding import Encoding
from chlamydia_env.episode_batch import MAX_ENVS
from chlamydia_env.model.death import ThresholdDeath
from chlamydia_env.stored_names import loading_renamed
from chlamydia_env.support.argument_checks import real_number, whole_number
from chlamydia_env.support.arrays import Floats, Ints, finite_rows

_FITS_A_ROUND = 3
_BATCH_SIZE = 256
_ROUND_GROWTH = 1.5  # the steps so far grow as the rounds so far, to this power
_AVERAGING = 0.03  # how far the averaged weights move at each update
_REFRESHED = 8000  # values that are computed anew for each fit, besides those of new states
_COLDEST = 0.02  # the temperature of the env that explores least


class FittedQ:
    """The agent `fitted-q`.

    Args:
        envs: Each explores at its own temperature.
        rounds: Of playing and fitting.
        updates: Gradient steps in each fit.
        learning_rate: It falls to 0 over the second half.
        fourier_weight: The weight of the networks' sines and cosines.
        table_size: The most states in the table.
        temperature: Of the hottest env, as a share of a state's value.
        action_noise: The largest std of the noise that half of all actions get.
    """

    is_slow_to_ask = True
    __setstate__ = loading_renamed(
        _jitter="_action_noise", _remembered="_table_size", _memory="_table"
    )

    def __init__(
        self,
        env_keywords: dict[str, Any],
        seed: int,
        envs: int = 100,
        rounds: int = 30,
        updates: int = 150,
        learning_rate: float = 5e-3,
        fourier_weight: float = 0.5,
        table_size: int = 1000,
        temperature: float = 0.3,
        action_noise: float = 0.1,
    ) -> None:
        self._rounds = whole_number("rounds", rounds, 1)
        self._updates = whole_number("updates", updates, 1)
        check_memory({f"updates={updates:g}": 100.0 * _BATCH_SIZE * self._updates})
        self._rate = real_number("learning_rate", learning_rate)
        self._table_size = whole_number("table_size", table_size)
        self._action_noise = real_number("action_noise", action_noise)
        hottest = real_number("temperature", temperature, _COLDEST)
        size = whole_number("envs", envs, TWINS, MAX_ENVS)
        self._envs, self._capacity = raw_observation_envs("fitted-q", size, env_keywords)
        self._temperatures = np.geomspace(_COLDEST, hottest, size)[:, None]
        self._scaling = Encoding(ThresholdDeath(self._capacity), "scaled")
        self._states = self._numbered(self._envs.reset(seed=seed)[0])
        self._rng = np.random.default_rng(seed)
        self._fitted = TwinQ(real_number("fourier_weight", fourier_weight))
        self._network = copy.deepcopy(self._fitted).requires_grad_(False)  # its moving average
        self._table = QTable()

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        optimiser = torch.optim.Adam(self._fitted.parameters(), betas=(0.9, 0.99), fused=True)
        parts: list[Transitions] = []
        known = np.zeros(0, np.int64)  # the states that had values in the last round
        known_values = np.zeros(0)
        for done in range(self._rounds):
            steps_due = steps * ((done + 1) / self._rounds) ** _ROUND_GROWTH
            while len(parts) * self._envs.num_envs < steps_due:
                parts.append(self._step())
            buffer = ReplayBuffer(parts)
            values = np.full(len(buffer.next_state), np.nan)
            values[np.searchsorted(buffer.next_state, known)] = known_values
            frequent = most_visited(buffer, self._table_size)
            for fit in range(_FITS_A_ROUND):
                progress = (done + fit / _FITS_A_ROUND) / self._rounds
                optimiser.param_groups[0]["lr"] = self._rate * min(1, 2.02 - 2 * progress)
                self._refresh(values, buffer)
                sums, squares = buffer.targets(values)
                self._fit(optimiser, buffer, sums / buffer.count)
                if len(frequent):
                    table = self._in_batches(self._network.table, frequent, 16)
                    self._table = corrected(frequent, table, buffer, sums, squares)
            known, known_values = buffer.next_state, values
            report(len(parts) * self._envs.num_envs)

    def _step(self) -> Transitions:
        """Step each env, with actions from a softmax, which reaches any other peak of Q."""
        rng = self._rng
        states = self._states
        size = len(states)
        distinct, index = np.unique(states, return_inverse=True)
        candidates, q = self._candidates(distinct)
        candidates, q = candidates[index], q[index]
        preference = q / (q[:, -1:].clip(0.01) * self._temperatures) + rng.gumbel(size=q.shape)
        actions = candidates[np.arange(size), preference.argmax(axis=1)]
        spread = LEVELS * self._action_noise * rng.random(size)
        spread[rng.random(size) >= 0.5] = 0
        actions = rng.normal(actions, spread).round().clip(0, LEVELS).astype(np.int64)

        observations, rewards, ended, _, _ = self._envs.step(actions[:, None] / LEVELS)
        next_state = np.where(ended, END, self._numbered(observations))
        if ended.any():
            observations, _ = self._envs.reset(options={"reset_mask": ended})
        self._states = self._numbered(observations)
        return Transitions(states, actions, rewards / self._capacity, next_state)

    def _candidates(self, states: Ints) -> tuple[Ints, Floats]:
        """Return the grid's actions and then the best, and their Q, from the table if it has it."""
        parts = [self._network.candidates(batch) for batch in self._scaled(states).split(128)]
        actions, q = (torch.cat(column).numpy() for column in zip(*parts, strict=True))
        held, rows = self._table.find(states)
        table = self._table.q[rows]
        actions[held, -1] = table.argmax(axis=1)
        q[held] = np.column_stack([table[:, GRID.numpy()], table.max(axis=1)])
        return actions, q

    def _refresh(self, values: Floats, buffer: ReplayBuffer) -> None:
        """Compute the missing values, and a sample of the others by how often they are needed."""
        missing = np.isnan(values)
        urgency = buffer.arrivals / self._rng.exponential(size=len(values))
        urgency[missing] = np.inf
        due = np.argsort(-urgency)[: max(_REFRESHED, missing.sum())]
        values[due] = self._in_batches(self._network.values, buffer.next_state[due], 128)
        held, rows = self._table.find(buffer.next_state)
        values[held] = self._table.values[rows]

    def _fit(self, optimiser: torch.optim.Optimizer, buffer: ReplayBuffer, means: Floats) -> None:
        """Fit each twin to the mean targets of its own rows, and update the moving average."""
        shape = (self._updates, _BATCH_SIZE)
        rows = np.stack([self._rng.choice(buffer.rows_of(t), shape) for t in range(TWINS)], 1)
        observations = self._scaled(buffer.state[rows].ravel()).view(*rows.shape, -1)
        actions = torch.from_numpy(buffer.action[rows, None])
        targets = torch.from_numpy(means[rows, None].clip(0, 1)).float()
        averaged = list(self._network.parameters())
        fitted = list(self._fitted.parameters())
        for seen, action, target in zip(observations, actions, targets, strict=True):
            logits = self._fitted.logits_in(seen)(action)
            optimiser.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(logits, target).backward()
            optimiser.step()
            for slow, fast in zip(averaged, fitted, strict=True):
                slow.lerp_(fast.detach(), _AVERAGING)

    def _numbered(self, observations: Any) -> Ints:
        """Return one number for each state (x, y)."""
        x, y = np.asarray(observations).T.astype(np.int64)
        return x * self._capacity + y

    def _scaled(self, states: Ints) -> torch.Tensor:
        """Return the networks' inputs for these numbered states."""
        x, y = divmod(states, self._capacity)
        return torch.from_numpy(self._scaling.observe(x, y, 0))

    def _in_batches(self, ask: Callable[..., torch.Tensor], states: Ints, size: int) -> Floats:
        """Ask a network about these states, in batches that fit the processor's cache."""
        return torch.cat([ask(batch) for batch in self._scaled(states).split(size)]).numpy()

    def predict(self, observations: Any, deterministic: bool = True) -> Any:
        candidates, _ = self._candidates(self._numbered(finite_rows(observations, 2)))
        best = candidates[:, -1:]
        return (best / LEVELS).astype(np.float32)

    def get_weights(self) -> dict[str, np.ndarray]:
        network = {name: tensor.numpy() for name, tensor in self._network.state_dict().items()}
        return network | {"memory.states": self._table.states, "memory.q": self._table.q}

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        self._table = QTable(weights["memory.states"], weights["memory.q"][:, None])
        for network in self._fitted, self._network:
            network.load_state_dict({n: torch.tensor(weights[n]) for n in network.state_dict()})
