"""A logistic model in which each feature has one slope above zero and another below.

x has 2d + 1 entries for rows of d columns: both slopes of each feature, and an intercept.

detvr run --objective examples/bent.py:Bent --method adaptive
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from detvr_mpi import parts


class Bent(parts.Objective):
    def dimension(self):
        return 2 * self.rows.shape[1] + 1

    def initial(self):
        return np.append(np.zeros(self.dimension() - 1), -1.0)  # Most rows are negative.

    @cached_property
    def design(self):
        ones = sparse.csr_array(np.ones((len(self.labels), 1)))
        return sparse.hstack([self.rows.maximum(0), self.rows.minimum(0), ones], format="csr")

    def value(self, x):
        return np.logaddexp(0, -self.labels * (self.design @ x)).mean() + self.lam * (x @ x)

    def gradient(self, x):
        slopes = -self.labels * expit(-self.labels * (self.design @ x))
        return slopes @ self.design / len(slopes) + 2 * self.lam * x

    def smoothness(self):
        gram = self.design.T @ self.design / (4 * len(self.labels))
        return gram + 2 * self.lam * sparse.eye_array(self.dimension())
