"""Many host cells stepped at once: the base of the Gymnasium and the SB3 vector envs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chlamydia_env.encoding import Encoding
from chlamydia_env.listeners import Listener, first_listeners
from chlamydia_env.model.costs import costs_of
from chlamydia_env.model.transition import START, successor
from chlamydia_env.rendering.frame_data import FrameData
from chlamydia_env.rendering.renderer import Renderer
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.arrays import Floats

MAX_ENVS = 2**24


class EpisodeBatch:
    """Episodes side by side. One that has ended holds x = 0 and pays nothing until its reset."""

    step_listeners: tuple[Listener, ...] = ()
    is_cut_short: Any = False  # rows that play on only until their reset, unheard by listeners
    costs: Floats | None = None  # of the last step

    def __init__(self, encoding: Encoding, size: int, render_mode: str | None = None) -> None:
        self.encoding = encoding
        self.size = whole_number("num_envs", size, 1, MAX_ENVS)
        self.x, self.y, self.generation, self.paid = np.zeros((4, self.size), np.int64)
        self.renderers: list[Renderer] = []
        if render_mode:
            # There is one window, so it shows the first env.
            count = 1 if render_mode == "human" else self.size
            self.renderers = [Renderer(encoding.model, render_mode) for _ in range(count)]
        self.step_listeners = first_listeners()

    def reset(self, indices: NDArray[np.intp], state: tuple[Any, Any, Any] = START) -> None:
        self.x[indices], self.y[indices], self.generation[indices] = state
        self.paid[indices] = 0
        for listener in self.step_listeners if len(indices) else ():
            listener.on_reset(indices, state)
        if self.renderers:
            for i in indices[indices < len(self.renderers)]:
                self.renderers[i].record(self.moment(i))

    def step(self, actions: Any, rng: np.random.Generator) -> tuple[Floats, NDArray[np.bool_]]:
        """Advance every running episode. Returns the rewards, and which episodes are over."""
        from chlamydia_env.binomial_sampling import sample_divisions  # loads numba

        p = self.encoding.probabilities(actions, self.size)
        running = self.x > 0
        x, y = successor(self.x, self.y, sample_divisions(rng, self.x, p))
        generation = self.generation + running
        # A user's death rate need not be defined where there are no RBs.
        at_risk = (x > 0).nonzero()[0]
        rate = self.encoding.model.rate(x[at_risk], y[at_risk], generation[at_risk])
        died = at_risk[rng.random(len(at_risk)) < rate]
        living = x.copy()
        living[died] = 0

        if self.encoding.cost is not None:
            rows, self.costs = running & ~np.asarray(self.is_cut_short), np.zeros(self.size)
            if rows.any():
                self.costs[rows] = costs_of(self.encoding.cost, living[rows], y[rows])
        for listener in self.step_listeners:
            state = np.where(self.is_cut_short, 0, self.x), self.y, self.generation
            costs = np.nan if self.costs is None else self.costs
            listener.on_step(self.encoding, state, p, (living, y, generation), costs)
        self.x, self.y, self.generation = living, y, generation
        for i, renderer in enumerate(self.renderers):
            if running[i]:
                renderer.record(self.moment(i)._replace(x=int(x[i]), p=float(p[i]), died=i in died))

        over = living == 0
        due = y - self.paid
        if self.encoding.reward == "terminal":
            due *= over
        self.paid += due
        return due.astype(np.float64), over

    def observe(self) -> NDArray[np.float32]:
        return self.encoding.observe(self.x, self.y, self.generation)

    def close(self) -> None:
        for renderer in self.renderers:
            renderer.close()

    def moment(self, i: int) -> FrameData:
        return FrameData(int(self.x[i]), int(self.y[i]), int(self.generation[i]))
