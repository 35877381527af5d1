"""Geweke's test of the augmented sampler, and the sampler that the paper's Appendix C refutes."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
from scipy import special, stats
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from lgcpzoo.models.multitype.augmented.sampler import Sampler, State, select
from lgcpzoo.models.multitype.augmented.sweep import Parameters, Points
from tests.joint import z_scores

WINDOW = lz.Window.box(0, 0, 2, 1)
SHAPE, RATE, SCALE = 12.0, 4.0, 1.5


class Refuted(Sampler):
    """Draws the thinned points from fields that are conditioned on the observed points alone."""

    def redraw_thinned(self, state, rng):
        observed = select(state.points, state.points.labels < self.types)
        return super().redraw_thinned(state._replace(points=observed), rng)


def covariance(xy, range_):
    return np.exp(-2 * cdist(xy, xy) / range_) + 1e-8 * np.eye(len(xy))


def design(xy, slope):
    return np.column_stack([np.ones(len(xy)), xy[:, 0]])[:, : 1 + slope]


def new_data(state, types, slope, rng):
    """Replace the observed points by a draw given the fields, which all old points inform."""
    (bound, standard, loadings, ranges), old = state
    xy = rng.uniform(0, (2, 1), (rng.poisson(2 * bound), 2))
    latent, known = np.zeros((len(xy), types)), len(old.xy)
    for j in range(types):
        root = np.linalg.cholesky(covariance(np.vstack([old.xy, xy]), ranges[j]))
        white = np.append(
            np.linalg.solve(root[:known, :known], old.latent[:, j]), rng.normal(size=len(xy))
        )
        latent[:, j] = root[known:] @ white
    fields = design(xy, slope) @ (0.7 * standard.T - 0.3) + latent @ loadings.T
    chances = special.softmax(np.column_stack([fields, np.zeros(len(xy))]), axis=1)
    labels = np.sum(chances.cumsum(axis=1)[:, :-1] < rng.random((len(xy), 1)), axis=1)
    new = select(Points(xy, design(xy, slope), labels, latent), labels < types)
    return state._replace(
        points=Points(*map(np.concatenate, zip(new, select(old, old.labels == types), strict=True)))
    )


def joint_distribution_scores(types, *, moves=0, slope=False, kind=Sampler, rounds):
    """Alternately draw data and make a sweep. All of the state must then have its prior."""
    priors = {
        "bound": dist.Gamma(SHAPE, RATE),
        "beta": dist.Normal(-0.3, 0.7),
        "range": dist.LogNormal(0.5, 0.5),
        "loadings": dist.Normal(0, SCALE),
    }
    empty = lz.PointPattern(np.zeros((0, 2)), WINDOW, {"kind": []})
    model = lz.models.sigmoidal(
        empty,
        "~ x" if slope else "~ 1",
        types="kind",
        levels=range(types),
        priors=priors,
        step=0.5,
        domain=lz.Grid(WINDOW, 1),
    )
    ours = Sampler.of(model, moves, 1000)
    sampler = kind(*(getattr(ours, field.name) for field in dataclasses.fields(ours)))
    parameters = Parameters(
        np.asarray(3.0), np.zeros((types, 1 + slope)), np.eye(types), np.ones(types)
    )
    state, rng, rows = (
        State(parameters, sampler.as_thinned(np.zeros((0, 2)))),
        np.random.default_rng(0),
        [],
    )
    for _ in range(rounds):
        state = sampler.sweep(
            new_data(state, types, slope, rng), np.array([0.5] + [0.7] * types), rng
        )[0]
        (bound, standard, loadings, ranges), points = state
        # Whitening needs an order that does not depend on the values, as that of the labels does.
        count, points = len(points.xy), select(points, np.argsort(points.xy[:, 0]))
        # Given the parameters, the points are Poisson and their latent values Gaussian.
        whites = [
            np.linalg.solve(np.linalg.cholesky(covariance(points.xy, r)), own)
            for r, own in zip(ranges, points.latent.T, strict=True)
        ]
        rows.append(
            [
                special.ndtri(stats.gamma.cdf(bound * RATE, SHAPE)),
                *standard.ravel(),
                *loadings.ravel() / SCALE,
                *(np.log(ranges) - 0.5) / 0.5,
                (count - 2 * bound) / np.sqrt(2 * bound),
                np.sum(points.xy[:, 0] - 1) / np.sqrt(2 * bound / 3),
                *(white.sum() / np.sqrt(2 * bound) for white in whites),
                *((white @ white - count) / np.sqrt(4 * bound) for white in whites),
            ]
        )
    scores = np.abs(z_scores(rows))
    print(
        f"{kind.__name__}, {types} types, {moves} moves: the largest of {len(scores)} z-scores is "
        f"{scores.max():.2f}"
    )
    return scores
