"""The client half of the adaptive method.

Client i keeps g_i, the server's copy of the gradient of its loss at x. Given a trial step s:

    m_i = round(∇loss_i(x + s) − g_i)
    v_i = round(f_i(x + s) − f_i(x) − the trapezoid rule's estimate of that, from g_i and g_i + m_i)

If the next broadcast says that the trial succeeded, x gains s and g_i gains m_i.
"""

import numpy as np

from detvr_mpi._utils.arrays import Bytes, Floats, Indices
from detvr_mpi.coding.arithmetic import LARGEST
from detvr_mpi.coding.levels import level_of, size_of
from detvr_mpi.methods.adaptive import messages
from detvr_mpi.methods.adaptive.messages import Grids
from detvr_mpi.methods.adaptive.penalty import Penalty
from detvr_mpi.methods.base import Clients
from detvr_mpi.objectives.linear import LinearObjective

# A difference in f_i below this share of it may be mere rounding, and the gradients know better.
_ROUNDING = 2.0**-44
# Rounding blurs f_i in proportion to its size, and by this share to how much it depends on x.
_BLUR = 1 / 16


class AdaptiveClients(Clients):
    def brief(self, briefing: Bytes) -> None:
        """The exponents, unless all are 0; on resuming, also what was made of the broadcasts."""
        objective, (clients, dimension) = self.objective, self.gradients.shape
        self._penalty = Penalty()
        if isinstance(objective, LinearObjective):
            self._penalty = Penalty(objective.regulariser, objective.lam, objective.intercept)
        self._factors = messages.grid_factors(self.settings.seed, self.first_client, clients)
        self._trials, self._replies = (
            messages.trials(dimension),
            messages.replies(clients, dimension),
        )
        grids, self._exponents = np.zeros((1, 3), np.int64), np.zeros((1, dimension), np.int32)
        if len(briefing) and briefing[0] == messages.RESUMED:
            messages.unpack(briefing[None, 1:], [*self._trials.arrays(), grids, self._exponents])
        elif len(briefing):
            _, self._exponents = messages.exponents(dimension).decode(briefing[1:])
        self._grids = Grids(*grids[0].tolist())
        self._estimates = np.zeros((clients, dimension))
        self._pending = np.zeros((clients, dimension), np.int32)
        self._trial = self.x
        self._values = self._trial_values = objective.values(self.x)

    def start(self) -> Bytes:
        pull, exponents = self._penalty.gradient(self.x), self._exponents[0]
        sizes = (np.linalg.norm(np.ldexp(each - pull, -exponents)) for each in self.gradients)
        return messages.encode_levels([level_of(float(size)) for size in sizes])

    def step(self, number: int, broadcast: Bytes) -> Bytes:
        if number == 1:
            (level,) = messages.decode_levels(broadcast)
            self._grids = Grids(level, level, 2 * level)
            return self._reply(None)
        (header,), (step,) = self._trials.decode(broadcast)
        if not header[0]:
            self.x, self._values = self._trial, self._trial_values
            self._estimates += self._changes(self.gradients)
        self._grids = self._grids.changed_by(header[1:].tolist())
        self._trial = self.x + np.ldexp(size_of(self._grids.step) * step, -self._exponents[0])
        del self.gradients  # Before the next are made, as they can be large.
        self._trial_values, self.gradients = self.objective.values_and_gradients(self._trial)
        return self._reply(step)

    def _reply(self, hint: Indices | None) -> Bytes:
        """Uses up `gradients`, as room to work in."""
        pull, scratch = self._penalty.gradient(self._trial), self.gradients
        scratch -= pull
        scratch -= self._estimates
        scratch /= self._spacings()
        scratch *= np.ldexp(1.0, -self._exponents)
        is_broken = ~np.isfinite(scratch.sum(axis=1))
        scratch[is_broken] = 0
        self._pending[:] = np.rint(scratch.clip(-LARGEST, LARGEST, out=scratch), out=scratch)

        step = self._trial - self.x
        trapezoid = np.vecdot(self._estimates, step) + np.vecdot(self._changes(scratch), step) / 2
        trapezoid += (pull + self._penalty.gradient(self.x)) @ step / 2
        surprises = self._trial_values - self._values - trapezoid
        blur = np.vecdot(np.abs(self._estimates, out=scratch), np.abs(self.x)) * _BLUR
        surprises[np.abs(surprises) <= _ROUNDING * (np.abs(self._values) + blur)] = 0
        surprises = np.rint(surprises / size_of(self._grids.value))
        surprises[is_broken | ~np.isfinite(surprises)] = LARGEST
        headers = surprises.clip(-LARGEST, LARGEST).astype(np.int64)[:, None]
        return self._replies.encode(headers, self._pending, hint)

    def _spacings(self) -> Floats:
        return size_of(self._grids.gradient) * self._factors[:, None]

    def _changes(self, out: Floats) -> Floats:
        """The m_i of the last trial."""
        np.multiply(self._pending, self._spacings(), out=out)
        out *= np.ldexp(1.0, self._exponents)
        return out

    def save(self) -> Bytes:
        """x and the trial need no saving: whichever is used next is the server's x."""
        return messages.pack([self._estimates, self._pending, *self._replies.arrays()])

    def restore(self, saved: Bytes) -> None:
        messages.unpack(saved, [self._estimates, self._pending, *self._replies.arrays()])
