"""One bit an entry: each becomes plus or minus the largest magnitude, at random and without bias.

detvr run --compressor examples/signs.py:Signs --whiten
"""

import numpy as np

from detvr_mpi import parts


class Signs(parts.Compressor):
    def encode(self, vector, random):
        scale = np.abs(vector).max()
        return scale, np.packbits(scale * random.uniform(-1, 1, self.features) < vector)

    def decode(self, message, random):
        scale, bits = message
        return np.where(np.unpackbits(bits, count=self.features), scale, -scale)

    def omega(self):
        """Entry t has the variance scale² − u_t², and scale² is at most ‖u‖²."""
        return self.features - 1

    def variance(self, weight):
        """The entries err independently, so only the diagonal of W counts."""
        return np.diag(np.trace(weight) - weight.diagonal())
