"""The formats of a message's values. Each rounds every value up or down at random, without bias."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from detvr_mpi._utils.arrays import FLOAT_SIZE, Bytes, Floats, to_bytes, to_floats
from detvr_mpi.compressors.packing import pack, packed_size, unpack
from detvr_mpi.errors import InputError

Draw = Callable[[], Floats]


def round_at_random(numbers: Floats, uniforms: Floats) -> Floats:
    """One of the two nearest whole numbers, with the chances that keep the mean."""
    below = np.floor(numbers)
    return below + (uniforms < numbers - below)


class Format(ABC):
    """A way to write k values. A value that it cannot hold arrives as one that is not finite."""

    @abstractmethod
    def size(self, count: int) -> int:
        """The bytes that k values take."""

    @abstractmethod
    def encode(self, values: Floats, draw: Draw) -> Bytes:
        """Write each row of (n, k) values. `draw()` gives a uniform number for each value."""

    @abstractmethod
    def decode(self, buffer: Bytes, count: int) -> Floats:
        """Read k values from each row, whatever its bytes."""

    @abstractmethod
    def variance(self, weights: Floats, count: int) -> Floats:
        """A v for these d weights w, such that E Σ w_t error_t² ≤ E Σ v_t value_t².

        The sums run over a message's k entries, which are drawn uniformly from the d.
        """


class Float64(Format):
    """The values as they are."""

    def size(self, count: int) -> int:
        return FLOAT_SIZE * count

    def encode(self, values: Floats, draw: Draw) -> Bytes:
        return to_bytes(values)

    def decode(self, buffer: Bytes, count: int) -> Floats:
        return to_floats(buffer.copy())

    def variance(self, weights: Floats, count: int) -> Floats:
        return np.zeros_like(weights)


class Float32(Format):
    """One of the two nearest float32 numbers.

    The variance bound is for magnitudes from 2⁻¹²⁶ up. Smaller ones are still unbiased, but their
    error stops shrinking with them.
    """

    _fraction_bits = 23

    def size(self, count: int) -> int:
        return 4 * count

    def _round(self, values: Floats, draw: Draw) -> NDArray[np.uint32]:
        """The bits of the float32 numbers."""
        with np.errstate(over="ignore", invalid="ignore"):
            exponents = np.maximum(np.frexp(values)[1] - 1, np.finfo(np.float32).minexp)
            spacing = np.ldexp(1.0, exponents - self._fraction_bits)
            rounded = round_at_random(values / spacing, draw()) * spacing
            return rounded.astype(np.float32, order="C").view(np.uint32)

    def encode(self, values: Floats, draw: Draw) -> Bytes:
        return self._round(values, draw).view(np.uint8)

    def decode(self, buffer: Bytes, count: int) -> Floats:
        with np.errstate(invalid="ignore"):
            return buffer.copy().view(np.float32).astype(np.float64)

    def variance(self, weights: Floats, count: int) -> Floats:
        """Between 1 and 1 + h, the most that (x − 1)(1 + h − x)/x² reaches is h²/(4(1 + h))."""
        spacing = 2.0**-self._fraction_bits
        return spacing**2 / (4 * (1 + spacing)) * weights


class Natural(Float32):
    """Natural compression: one of the two nearest powers of two, as float32's sign and exponent."""

    _fraction_bits = 0
    _BITS = 9

    def size(self, count: int) -> int:
        return packed_size(count, self._BITS)

    def encode(self, values: Floats, draw: Draw) -> Bytes:
        return pack((self._round(values, draw) >> (32 - self._BITS)).astype(np.uint16), self._BITS)

    def decode(self, buffer: Bytes, count: int) -> Floats:
        words = unpack(buffer, count, self._BITS).astype(np.uint32) << (32 - self._BITS)
        return words.view(np.float32).astype(np.float64)


class Levels(Format):
    """One of the two nearest of scale · j/s, for j from −s to s and s = 2^(B−1) − 1.

    A message is the scale in two bytes, then each j + s in B bits. The scale is the largest
    magnitude, rounded up to float64's exponent and 5 bits of its fraction. The values are rounded
    against the scale as sent, so its own rounding adds no bias.
    """

    _SCALE_SIZE = 2
    _DROPPED_BITS = 47
    _SCALE_EXCESS = 2.0**-5

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._top: int = 2 ** (bits - 1) - 1

    def size(self, count: int) -> int:
        return self._SCALE_SIZE + packed_size(count, self._bits)

    def _scales(self, heads: Bytes) -> Floats:
        words = heads.copy().view(np.uint16).astype(np.uint64)
        return (words << self._DROPPED_BITS).view(np.float64)

    def encode(self, values: Floats, draw: Draw) -> Bytes:
        largest = np.fmin(np.abs(values).max(axis=1, keepdims=True), np.inf)  # NaN counts as ∞.
        rounded_up = (largest.view(np.uint64) + (2**self._DROPPED_BITS - 1)) >> self._DROPPED_BITS
        heads = rounded_up.astype(np.uint16).view(np.uint8)
        scales = self._scales(heads)
        is_usable = (scales > 0) & (scales < np.inf)
        shares = np.divide(values, scales, out=np.zeros(values.shape), where=is_usable)
        codes = round_at_random(shares * self._top, draw()) + self._top
        return np.hstack([heads, pack(codes.astype(np.uint16), self._bits)])

    def decode(self, buffer: Bytes, count: int) -> Floats:
        codes = unpack(buffer[:, self._SCALE_SIZE :], count, self._bits)
        with np.errstate(over="ignore", invalid="ignore"):
            shares = (codes - float(self._top)) / self._top
            return shares * self._scales(buffer[:, : self._SCALE_SIZE])

    def variance(self, weights: Floats, count: int) -> Floats:
        """Charge each entry for its own error, or for all the others' if it sets the scale.

        Let m be the largest magnitude, so that the levels are at most 2√c · m apart. For any α ≥ 0
        a value x has variance at most αx² + cm²/(1 + α), and the largest has at most μm². So

            v_t = E max(α w_t, μ w_t + c · others_t/(1 + α))

        will do, where others_t sums the weights that share a message with t. That is convex in
        others_t, so its chord bounds the mean. α makes both sides equal for the lightest entry.
        """
        if not weights.any():
            return np.zeros_like(weights)
        stretch = (1 + self._SCALE_EXCESS) / self._top
        c = stretch**2 / 4
        mu = min(c, self._SCALE_EXCESS * stretch)
        if count == 1:
            return mu * weights

        heaviest = np.partition(weights, -count)[-count:]
        most_others = heaviest.sum() - np.maximum(weights, heaviest[0])
        mean_others = (count - 1) / (len(weights) - 1) * (weights.sum() - weights)
        crowding = c * (mean_others[weights > 0] / weights[weights > 0]).max()
        alpha = mu + 2 * crowding / (1 + mu + math.sqrt((1 + mu) ** 2 + 4 * crowding))
        excess = ((mu - alpha) * weights + c * most_others / (1 + alpha)).clip(0)
        chord = np.divide(mean_others, most_others, out=np.ones(len(weights)), where=excess > 0)
        return alpha * weights + chord * excess


_NAMED: dict[str, Format] = {"float64": Float64(), "float32": Float32(), "natural": Natural()}
_LEVELS: dict[str, Format] = {f"bits:{bits}": Levels(bits) for bits in range(2, 17)}


def choose_format(name: str) -> Format:
    """The format that `--values` names."""
    if found := _NAMED.get(name) or _LEVELS.get(name):
        return found
    raise InputError(
        f"--values {name!r} is unknown; choose from {', '.join(_NAMED)}, "
        "or bits:B with B from 2 to 16, such as bits:4"
    )
