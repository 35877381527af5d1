"""Covariates of the detection that are recorded with each sighting, and so are unknown elsewhere.

Such marks z have one distribution f all over the window, on the values that were seen. Points with
the marks z are detected with the intensity  intensity(s) f(z) g(d, z),  so the likelihood's
integral takes g averaged over f. We write

    f(z)  proportional to  n(z) exp(tilt' T(z)) / m(z),

where n(z) counts the sightings, m(z) is the effort times g(d, z), and T(z) are the formula's terms.
At a constant intensity the likelihood peaks at no tilt, and the abundance is then the
Horvitz-Thompson sum of Marques and Buckland (2003). The tilt carries the chance in n(z).
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import logsumexp
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.columns import refuse_stray_words
from lgcpzoo.data.covariates import given_values
from lgcpzoo.data.pattern import describe_rows
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_nodes
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.errors import InputError
from lgcpzoo.limits import require_within
from lgcpzoo.linalg.sparsity import take

TILT = "_detection_tilt"
# A covariate whose name ends so holds a mark's value where a user asks about one, and else NaN.
_ASKED = " as asked"

Levels = dict[str, tuple[str, ...]]


def sighted_marks(obs: Observation, reads: Sequence[str]) -> list[str]:
    """The marks among the names that a detection reads. A covariate of that name comes first."""
    if plots_of(obs):
        return []
    others = {"x", "y", *obs.covariates}
    return [name for name in reads if name in obs.pattern.marks and name not in others]


def mark_values(obs: Observation, names: Iterable[str]) -> tuple[dict[str, Floats], Levels]:
    """Each of some marks as a number for each point, and the levels of those that are factors."""
    values, levels, options = {}, {}, layout_of(obs).options
    for name in names:
        column = obs.pattern.marks[name]
        if name == options.get("distance"):
            raise InputError(f"{name!r} is the distance itself. Take it out of the formula.")
        refuse_stray_words(f"The mark {name!r}", column)
        if pd.api.types.is_numeric_dtype(column):
            values[name] = column.to_numpy(float, na_value=np.nan)
        else:
            factor = pd.Categorical(column).remove_unused_categories()
            values[name] = np.where(factor.codes < 0, np.nan, factor.codes)
            levels[name] = tuple(map(str, factor.categories))
        if (blank := ~np.isfinite(values[name])).any():
            raise InputError(
                f"{describe_rows(obs.pattern.xy, blank, f'have no {name}')}, which the detection "
                "needs. Fill it in, or give them a level of their own; leaving them out would "
                "lower the abundance."
            )
    return values, levels


def asking(obs: Observation, given: Mapping[str, Any]) -> tuple[Observation, dict[str, Any]]:
    """An observation that can hold given values of marks, and the values as it takes them."""
    names = [name for name in given if name in obs.pattern.marks and name not in obs.covariates]
    levels = mark_values(obs, names)[1]
    coded = {
        name + _ASKED: given_values(name, given[name], 1, levels.get(name))[0] for name in names
    }
    blank = dict.fromkeys(coded, np.full(len(obs), np.nan))
    others = {name: value for name, value in given.items() if name not in names}
    return with_nodes(obs, values=layout_of(obs).nodes.values | blank), others | coded


def distinct_cases(obs: Observation, reads: Sequence[str], nodes: Ints) -> tuple[Ints, Ints]:
    """One of some nodes for each case that a detection can tell apart, and each one's case."""
    known = {"x": obs.x, "y": obs.y, **obs.covariates}
    distance = layout_of(obs).nodes.distance
    columns = [np.zeros(len(obs)) if distance is None else distance]
    columns += [column for name, column in known.items() if name.removesuffix(_ASKED) in reads]
    table = np.nan_to_num(np.transpose(columns)[nodes], nan=-np.inf)
    _, first, cases = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return nodes[first], cases.ravel()


def copied_nodes(
    obs: Observation,
    like: Ints,
    values: Mapping[str, Floats],
    levels: Levels,
    weights: Floats,
    **changes: Any,
) -> Observation:
    """An observation of nothing but copies of some nodes, with further covariates."""
    nodes, copied = layout_of(obs).nodes, copy.copy(obs)
    copied.levels, sums = obs.levels | levels, sparse.csr_array(weights[None])
    own = {name: column[like] for name, column in nodes.values.items()}
    places = {"xy": nodes.xy[like], "distance": obs.distance[like], "shifts": None}
    return with_nodes(
        copied, values=own | dict(values), whole=sums, searched=sums, **places | changes
    )


def _sightings(obs: Observation) -> tuple[Ints, Ints]:
    """The node of each way in which a point may have been seen, the events first; and its point."""
    nodes = layout_of(obs).nodes
    events, points = nodes.events, np.arange(len(nodes.events))
    if nodes.rivals is None:
        return events, points
    ways, is_way = nodes.rivals[0], np.isfinite(nodes.rivals[1][:, 1:])
    owners = pd.Index(events).get_indexer(ways[:, 0])
    return np.append(events, ways[:, 1:][is_way]), np.append(points, owners.repeat(is_way.sum(1)))


def _contrasts(columns: Floats, shares: Floats) -> Floats:
    """Rows that span the same as some columns but for a constant, each with unit variance."""
    rows = [np.ones(len(shares))]
    for column in columns.T:
        rest = centred = column - shares @ column
        for row in rows:
            rest = rest - (shares @ (rest * row)) * row
        if shares @ rest**2 > 1e-12 * (shares @ centred**2) + 1e-24 * (shares @ column**2):
            rows.append(rest / np.sqrt(shares @ rest**2))
    return np.array(rows)[1:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarkAverage:
    """Turns the detection at each sighting, and in each case for each kind, into that at nodes.

    A kind is a combination of the marks' values that was seen.

    Attributes:
        shares: Each kind's share of the sightings.
        contrasts: T(z), with a column for each kind.
        kinds: The kind of each sighting.
        efforts: The effort in each case.
        rows: Each node's place among the sightings and then the cases.
    """

    shares: Floats
    contrasts: Floats
    kinds: Ints
    efforts: Floats
    rows: Ints

    @classmethod
    def of(cls, obs: Observation, reads: Sequence[str]) -> tuple[Observation, "MarkAverage | None"]:
        """The nodes at which to evaluate a detection, and their average if it reads marks."""
        if not (names := sighted_marks(obs, reads)):
            return obs, None
        marks, levels = mark_values(obs, names)
        table, kind, counts = np.unique(
            np.transpose(list(marks.values())), axis=0, return_inverse=True, return_counts=True
        )
        (seen, point), shares, count = _sightings(obs), counts / counts.sum(), len(counts)
        others = np.setdiff1d(np.arange(len(obs)), seen)
        like, cases = distinct_cases(obs, reads, others)
        cause = f"The {count} distinct values of {', '.join(names)} make the detection take"
        require_within("nodes", len(like) * count, cause, "Round them, or put them in classes")
        rows, kinds = np.empty(len(obs), int), kind.ravel()[point]
        rows[seen], rows[others] = np.arange(len(seen)), len(seen) + cases
        efforts = np.bincount(cases, obs.weights[others]).astype(float)

        copies, values = np.append(seen, like.repeat(count)), {}
        every_kind = np.append(kinds, np.tile(np.arange(count), len(like)))
        for name, column in zip(names, table.T, strict=True):
            asked = obs.covariates.get(name + _ASKED, np.full(len(obs), np.nan))[copies]
            values[name] = np.where(np.isnan(asked), column[every_kind], asked)
        weights = np.pad(np.outer(efforts, shares).ravel(), (len(seen), 0))
        nodes = copied_nodes(obs, copies, values, levels, weights, events=np.arange(len(kind)))
        columns = [
            column[:, None] == np.arange(len(levels[name])) if name in levels else column
            for name, column in zip(names, table.T, strict=True)
        ]
        contrasts = _contrasts(np.column_stack(columns).astype(float), shares)
        return nodes, cls(shares, contrasts, kinds, efforts, rows)

    def following(self, matrix: Floats) -> "MarkAverage":
        """The average whose tilt follows the columns of a design on its nodes too."""
        columns = np.hstack([self.contrasts.T, matrix[-len(self.shares) :]])
        return replace(self, contrasts=_contrasts(columns, self.shares))

    def __call__(self, logs: jax.Array) -> jax.Array:
        """Sample the tilt, and return the log detection at the observation's own nodes.

        At a sighting it includes the log of f(z) over the marks' share of the sightings.
        """
        exact, table = logs[: len(self.kinds)], logs[len(self.kinds) :]
        table, log_shares = table.reshape(len(self.efforts), -1), jnp.log(self.shares)
        tilt = numpyro.sample(TILT, dist.Normal().expand((len(self.contrasts),)).to_event(1))
        log_seen = logsumexp(table, axis=0, b=self.efforts[:, None])
        log_f = jax.nn.log_softmax(log_shares + tilt @ self.contrasts - log_seen)
        at_sightings = exact + take(log_f - log_shares, self.kinds)
        return take(jnp.append(at_sightings, logsumexp(table + log_f, axis=1)), self.rows)
