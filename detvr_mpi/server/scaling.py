"""The server's side of choosing coordinates, from what `statistics` sends."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from detvr_mpi._utils.arrays import NOTHING, Floats, Indices, Ints
from detvr_mpi.coding.levels import LEVEL_LIMIT, size_of
from detvr_mpi.methods.scaling import messages
from detvr_mpi.methods.scaling.coordinates import Centring, Scaling, Support
from detvr_mpi.methods.scaling.statistics import unusual
from detvr_mpi.objectives import ObjectiveSpec
from detvr_mpi.objectives.regularisers import L2
from detvr_mpi.transport.base import Links
from detvr_mpi.transport.protocol import Request

# Up to this many features, those that never occur cost too little to be looked for.
_FEW = 1024
# Clients list their columns if together they have under half, or each has under this share.
_SCATTERED = 1 / 16
# A code of 0 stands for a typical feature and for an absent one alike. So where another client
# finds a feature this many times smaller, all are asked for its moments.
_DISAGREEMENT = 32
# With more features in doubt than `_FEW`, it is the clients that differ, and none is asked about.


def choose_support(
    links: Links, features: int, objective: ObjectiveSpec, origins: Iterable[Floats]
) -> Support:
    """The features that occur or start away from zero, if they are at most half of them all."""
    whole, width = Support(features), features - objective.intercept
    if width <= _FEW or objective.loss is None:
        return whole
    counts = links.broadcast(Request.COUNT, NOTHING, 4).view(np.uint32)[:, 0].astype(np.int64)
    if counts.sum() > width / 2 and counts.max() > _SCATTERED * width:
        return whole
    lists = links.gatherv(Request.COLUMNS, NOTHING, messages.INDEX_SIZE * int(counts.max()))
    gaps = np.split(messages.decode_gaps(lists), np.cumsum(counts[:-1]))
    started = [np.flatnonzero(origin[:width]) for origin in origins]
    columns = np.unique(np.concatenate([*map(np.cumsum, gaps), *started]))
    if len(columns) > width / 2:
        return whole
    columns = columns if len(columns) else np.zeros(1, np.int64)
    links.broadcast(Request.SUPPORT, messages.encode_indices(columns))
    return Support(features, np.append(columns, np.arange(width, features)))


def choose_scaling(
    links: Links, features: int, objective: ObjectiveSpec, weights: Floats
) -> Scaling:
    """For the `features` of the support. `weights` has each client's share in f."""
    channel = messages.descriptions(len(weights), features)
    levels, codes = channel.decode(links.gatherv(Request.DESCRIBE, NOTHING, channel.longest))
    del channel
    roots, typicals = _sizes(levels).T
    is_offset = np.zeros(features, bool)
    if objective.intercept:
        is_offset = np.einsum("i,ij->j", weights, codes & 1) >= 0.5
        codes >>= 1
    squares, is_in_doubt = _pooled_squares(typicals, codes)

    # Among moments the labels have the intercept's place.
    is_asked = is_offset | is_in_doubt
    if objective.intercept:
        is_asked[-1] = is_offset[-1] = bool(objective.loss and objective.loss.is_of_residual)
        squares[-1] = 1
    centring = Centring()
    if len(asked := np.flatnonzero(is_asked)):
        means, variances = _pooled_moments(links, asked, weights)
        is_centred = is_offset[asked] & (means**2 > variances)
        is_column = asked < features - objective.intercept
        squares[asked[is_column]] = np.where(is_centred, variances, variances + means**2)[is_column]
        label_mean = float(means[is_centred & ~is_column].sum())
        centring = Centring(
            asked[is_centred & is_column], means[is_centred & is_column], label_mean
        )
    return Scaling(centring, *_scales(squares, float(np.mean((roots / typicals) ** 2)), objective))


def _sizes(levels: NDArray[np.integer]) -> Floats:
    sizes = [size_of(level) if level > -LEVEL_LIMIT else 0.0 for level in levels.ravel().tolist()]
    return np.reshape(sizes, levels.shape)


def _pooled_squares(typicals: Floats, codes: Indices) -> tuple[Floats, NDArray[np.bool_]]:
    """The square of each feature's size, and whether clients that lack it may have inflated it."""
    features = codes.shape[1]
    total, least, assumed = np.zeros(features), np.full(features, np.inf), np.zeros(features)
    for typical, own in zip(typicals.tolist(), codes, strict=True):
        squares = np.ldexp(typical**2, 2 * own)
        total += squares
        np.minimum(least, squares, out=least)
        assumed[own == 0] += typical**2
    is_in_doubt = (2 * assumed > total) & (_DISAGREEMENT**2 * least < total / len(codes))
    return total / len(codes), is_in_doubt & (is_in_doubt.sum() <= _FEW)


def _pooled_moments(links: Links, columns: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of these columns."""
    size = messages.MOMENTS.itemsize * len(columns)
    replies = links.broadcast(Request.MOMENTS, messages.encode_indices(columns), size)
    moments = replies.view(messages.MOMENTS)
    # By differences, so that a constant is its own mean.
    means = moments["mean"][0] + weights @ (moments["mean"] - moments["mean"][0])
    return means, weights @ (_sizes(moments["level"]) ** 2 + (moments["mean"] - means) ** 2)


def _scales(squares: Floats, trace: float, objective: ObjectiveSpec) -> tuple[Indices, Floats]:
    """The exponents and the prior. `trace` is the losses' total curvature at features of size 1."""
    features, is_known = len(squares), (squares > 0) & (squares < np.inf)
    logs = np.log2(squares, where=is_known, out=np.zeros(features)) / 2
    typical = float(np.median(logs[is_known])) if is_known.any() else 0.0
    relative = np.ldexp(1.0, 2 * unusual(np.where(is_known, logs - typical, 0)))
    trace = max(trace * 4**typical, 1e-200)
    ridge = objective.lam * (objective.regulariser or L2).curvature  # A guess, if it is unknown.
    whole = relative.copy()
    whole[: features - objective.intercept] += ridge / trace * features
    logs = np.log2(whole) / 2
    exponents = unusual(logs - np.median(logs))
    if objective.regulariser is None:  # It is learnt along with the losses.
        relative, trace = whole / np.median(whole), trace + ridge
    return exponents, trace * np.ldexp(relative, -2 * exponents)
