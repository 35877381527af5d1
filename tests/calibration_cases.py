"""A small problem for each zoo model: the truth from fixed priors, and the data from NumPy."""

import numpy as np
import numpyro.distributions as dist
import shapely
from scipy import linalg, special
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from lgcpzoo.models import LevelSetClass
from tests.helpers import SQUARE, dense_precision, scatter_counts
from tests.zoo import PAPERS

CELL, AREA = 12.5, 12.5**2
GRID = lz.Grid(SQUARE, cell=CELL, pad=25, interpolation="constant")
CENTRES = (np.arange(8) + 0.5) * CELL
CORNER = lz.Window.box(0, 0, 25, 25)
FIELD = {"range": dist.LogNormal(3.5, 0.4), "sigma": dist.LogNormal(-0.3, 0.4)}
TYPES = ["a", "b"]


def draw(prior, rng, size=None):
    if isinstance(prior, dist.Uniform):
        return rng.uniform(prior.low, prior.high, size)
    if isinstance(prior, dist.Gamma):
        return rng.gamma(prior.concentration, 1 / prior.rate, size)
    sample = {dist.Normal: rng.normal, dist.LogNormal: rng.lognormal}[type(prior)]
    return sample(prior.loc, prior.scale, size)


def draw_all(priors, rng):
    return {name: draw(prior, rng) for name, prior in priors.items()}


def markov_field(rng, range_, sigma=1.0, nu=1):
    root = linalg.cholesky(dense_precision(GRID.shape, CELL, range_, sigma, nu))
    return linalg.solve_triangular(root, rng.normal(size=144)).reshape(12, 12)[2:-2, 2:-2]


def exponential_field(rng, range_):
    """On the padded grid's torus, whose covariance is the sum over a cell's images."""
    xy = np.stack(np.meshgrid(CENTRES, CENTRES), axis=-1).reshape(-1, 2)
    shifts = 12 * CELL * (np.array(list(np.ndindex(7, 7))) - 3)
    covariance = sum(np.exp(-2 * cdist(xy, xy + shift) / range_) for shift in shifts)
    return (np.linalg.cholesky(covariance) @ rng.normal(size=64)).reshape(8, 8)


def scatter(expected, rng):
    return scatter_counts(rng.poisson(expected), CELL, rng)


def corner_count(fit):
    return fit.count(CORNER)


def poisson(rng):
    priors = {"beta": dist.Normal(np.array([-5.5, 0]), 0.5)}
    level, slope = draw(priors["beta"], rng)
    total = 1e4 * np.exp(level) * special.exprel(slope)
    u, v = rng.random((2, rng.poisson(total)))
    xy = 100 * np.column_stack([np.log1p(u * np.expm1(slope)) / slope, v])
    model = lz.models.poisson(lz.PointPattern(xy, SQUARE), "~ I(x / 100)", priors=priors, step=5)
    return model, {"beta": [level, slope], "total": total}


def lgcp(rng):
    priors = {"beta": dist.Normal(np.array([-4.5, 0]), 0.5), **FIELD}
    truth = draw_all(priors, rng)
    field = markov_field(rng, truth["range"], truth["sigma"])
    expected = AREA * np.exp(truth["beta"][0] + truth["beta"][1] * CENTRES / 100 + field)
    pattern = lz.PointPattern(scatter(expected, rng), SQUARE)
    model = lz.models.lgcp(
        pattern, "~ I(x / 100)", domain=GRID, priors=priors, integration="cells", **PAPERS
    )
    return model, truth | {"total": expected.sum(), "corner": expected[:2, :2].sum()}


def bilinear_lgcp(rng):
    """The surface is simulated on 16 x 16 squares to a cell, and has no quadrature in common."""
    priors = {"beta": dist.Normal(-4, 0.5), **FIELD}
    truth, fine = draw_all(priors, rng), (np.arange(128) + 0.5) * CELL / 16
    field = markov_field(rng, truth["range"], truth["sigma"])
    places = np.clip(np.stack(np.meshgrid(fine, fine, indexing="ij"), axis=-1), *CENTRES[[0, -1]])
    surface = RegularGridInterpolator((CENTRES, CENTRES), field)(places)
    expected = AREA / 256 * np.exp(truth["beta"] + surface)
    pattern = lz.PointPattern(scatter_counts(rng.poisson(expected), CELL / 16, rng), SQUARE)
    model = lz.models.lgcp(
        pattern, domain=lz.Grid(SQUARE, CELL, 25), priors=priors, step=CELL, **PAPERS
    )
    return model, truth | {"total": expected.sum(), "corner": expected[:32, :32].sum()}


def lgcp_with_nugget(rng):
    priors = {"beta": dist.Normal(-3.5, 0.5), **FIELD, "nugget": dist.LogNormal(3, 0.6)}
    truth = draw_all(priors, rng)
    expected = AREA * np.exp(truth["beta"] + markov_field(rng, truth["range"], truth["sigma"]))
    quarters, shape = np.kron(expected, np.full((2, 2), 0.25)), AREA / 4 / truth["nugget"]
    counts = rng.negative_binomial(shape, shape / (shape + quarters))
    pattern = lz.PointPattern(scatter_counts(counts, CELL / 2, rng), SQUARE)
    model = lz.models.lgcp(
        pattern, domain=GRID, priors=priors, step=CELL / 2, nugget=True, scales=1
    )
    return model, truth | {"total": expected.sum(), "corner": expected[:2, :2].sum()}


def thinned_lgcp(rng):
    priors = {"beta": dist.Normal(-3.8, 0.4), "detection_scale": dist.LogNormal(1.1, 0.3), **FIELD}
    truth, lines = draw_all(priors, rng), CENTRES[::2]
    expected = AREA * np.exp(truth["beta"] + markov_field(rng, truth["range"], truth["sigma"]))
    xy = scatter(expected, rng)
    distance = np.abs(xy[:, :1] - lines).min(axis=1)
    chance = (distance < 6) * np.exp(-((distance / truth["detection_scale"]) ** 2) / 2)
    model = lz.models.thinned_lgcp(
        lz.PointPattern(xy[rng.random(len(xy)) < chance], SQUARE),
        survey=lz.Survey.lines([(x, 0, x, 100) for x in lines], 6),
        detection=lz.detection.HalfNormal(),
        domain=GRID,
        priors=priors,
        step=CELL,
        **PAPERS,
    )
    return model, truth | {"total": expected.sum()}


def _cells_of(xy):
    return tuple((xy // CELL).astype(int).T[::-1])


def marked_lgcp(rng):
    marks = {
        "mark_beta": dist.Normal(2, 1),
        "loading": dist.Normal(0, 1),
        "mark_sd": dist.LogNormal(0, 0.3),
    }
    priors = {"beta": dist.Normal(-4.5, 0.4), **FIELD, **marks}
    truth = draw_all(priors, rng)
    field = markov_field(rng, truth["range"], truth["sigma"])
    xy = scatter(AREA * np.exp(truth["beta"] + field), rng)
    size = rng.normal(
        truth["mark_beta"] + truth["loading"] * field[_cells_of(xy)], truth["mark_sd"]
    )
    pattern = lz.PointPattern(xy, SQUARE, {"size": size})
    return lz.models.marked_lgcp(
        pattern, "size", domain=GRID, priors=priors, step=CELL, **PAPERS
    ), truth


def case_control(rng):
    priors = {"beta": dist.Normal(np.array([-0.5, 0]), 0.5), **FIELD}
    truth, xy = draw_all(priors, rng), rng.uniform(0, 100, (400, 2))
    field = markov_field(rng, truth["range"], truth["sigma"])[_cells_of(xy)]
    ill = rng.random(400) < special.expit(np.polyval(truth["beta"][::-1], xy[:, 0] / 100) + field)
    cases, controls = (lz.PointPattern(xy[rows], SQUARE) for rows in (ill, ~ill))
    return lz.models.case_control(
        cases, controls, "~ I(x / 100)", domain=GRID, priors=priors, **PAPERS
    ), truth


def integrated(rng):
    priors = {"beta": dist.Normal(-3, 0.4), "bias_beta": dist.Normal(-1.5, 0.4), **FIELD}
    truth, sites = draw_all(priors, rng), rng.uniform(0, 100, (150, 2))
    intensity = np.exp(truth["beta"] + markov_field(rng, truth["range"], truth["sigma"]))
    records = lz.PointPattern(scatter(AREA * intensity * np.exp(truth["bias_beta"]), rng), SQUARE)
    surveys = {
        "x": sites[:, 0],
        "y": sites[:, 1],
        "seen": rng.poisson(10 * intensity[_cells_of(sites)]) > 0,
    }
    options = {"response": "seen", "site_area": 10, "domain": GRID, "priors": priors, "step": CELL}
    return lz.models.integrated(records, surveys, **options, **PAPERS), truth | {
        "total": AREA * intensity.sum()
    }


def aggregated_lgcp(rng):
    priors = {"beta": dist.Normal(-4, 0.5), **FIELD}
    truth = draw_all(priors, rng)
    expected = AREA * np.exp(truth["beta"] + markov_field(rng, truth["range"], truth["sigma"]))
    x, y = 20 * np.indices((5, 5)).reshape(2, -1)
    counts = np.histogram2d(*scatter(expected, rng).T, 5, [(0, 100)] * 2)[0].ravel()
    squares, options = (
        shapely.box(x, y, x + 20, y + 20),
        {"domain": GRID, "priors": priors, "step": CELL},
    )
    model = lz.models.aggregated_lgcp(squares, counts, **options, **PAPERS)
    return model, truth | {"total": expected.sum(), "corner": expected[:2, :2].sum()}


def evolving_lgcp(rng):
    priors = {"beta": dist.Normal(-5, 0.5), **FIELD, "rho": dist.Uniform(0, 0.95)}
    truth, lengths, fields = draw_all(priors, rng), np.array([1, 1, 3]), []
    # The periods' middles lie one and two steps apart.
    for carried in (0, truth["rho"], truth["rho"] ** 2):
        fresh = np.sqrt(1 - carried**2) * markov_field(rng, truth["range"], truth["sigma"])
        fields.append(fresh + (carried * fields[-1] if fields else 0))
    expected = AREA * lengths[:, None, None] * np.exp(truth["beta"] + np.array(fields))
    parts = [scatter(means, rng) for means in expected]
    times = np.repeat([0, 1, 2], list(map(len, parts)))
    pattern = lz.PointPattern(np.concatenate(parts), SQUARE, {"t": times})
    domain = lz.SpaceTime(GRID, "t", [0, 1, 2, 5])
    model = lz.models.lgcp(pattern, domain=domain, priors=priors, integration="cells", **PAPERS)
    return model, truth | {"total": expected.sum(), "corner": expected[:, :2, :2].sum()}


def level_set(rng):
    priors = {
        "beta_0": dist.Normal(-6, 0.4),
        "beta_1": dist.Normal(-3.5, 0.4),
        "range_1": FIELD["range"],
        "sigma_1": dist.LogNormal(-0.9, 0.3),
        "level_range": dist.LogNormal(3.8, 0.3),
        "threshold": dist.Normal(0, 0.5),
        "nugget": dist.LogNormal(-1.2, 0.4),
    }
    truth = draw_all(priors, rng)
    level = markov_field(rng, truth["level_range"]) + truth["nugget"] * rng.normal(size=(8, 8))
    upper = truth["beta_1"] + markov_field(rng, truth["range_1"], truth["sigma_1"])
    expected = AREA * np.exp(np.where(level > truth["threshold"], upper, truth["beta_0"]))
    pattern = lz.PointPattern(scatter(expected, rng), SQUARE)
    classes = [LevelSetClass(field=False), LevelSetClass()]
    model = lz.models.level_set(pattern, classes, domain=GRID, priors=priors, **PAPERS)
    return model, truth | {"total": expected.sum()}


def coregional(priors, field, rng):
    """Two types' linear predictors, and what is identified of them."""
    beta, ranges = draw(priors["beta"], rng, 2), draw(priors["range"], rng, 2)
    loadings = draw(priors["loadings"], rng, (2, 2))
    fields = np.tensordot(loadings, [field(rng, range_) for range_ in ranges], axes=1)
    sigma = np.linalg.norm(loadings, axis=1)
    return beta[:, None, None] + fields, {
        "beta": beta,
        "range": np.sort(ranges),
        "sigma": sigma,
        "correlation[a, b]": loadings[0] @ loadings[1] / sigma.prod(),
    }


def two_types(build, intensities, priors, rng):
    each = [scatter(AREA * own, rng) for own in intensities]
    marks = {"kind": np.repeat(TYPES, [len(xy) for xy in each])}
    pattern = lz.PointPattern(np.vstack(each), SQUARE, marks)
    return build(pattern, types="kind", levels=TYPES, domain=GRID, priors=priors, **PAPERS)


def sigmoidal(rng):
    priors = {
        "bound": dist.Gamma(10.0, 400.0),
        "beta": dist.Normal(0, 0.5),
        "range": FIELD["range"],
        "loadings": dist.Normal(0, 0.7),
    }
    bound = draw(priors["bound"], rng)
    linear, truth = coregional(priors, exponential_field, rng)
    intensities = bound * np.exp(linear) / (1 + np.exp(linear).sum(axis=0))
    model = two_types(lz.models.sigmoidal, intensities, priors, rng)
    return model, truth | {"bound": bound, "intensity": intensities.mean(axis=(1, 2))}


def multitype_lgcp(rng):
    priors = {
        "beta": dist.Normal(-4.8, 0.5),
        "range": FIELD["range"],
        "loadings": dist.Normal(0, 0.5),
    }
    linear, truth = coregional(priors, markov_field, rng)
    model = two_types(lz.models.multitype_lgcp, np.exp(linear), priors, rng)
    return model, truth | {"intensity": np.exp(linear).mean(axis=(1, 2))}


def influence(rng, plots=3, sources=8):
    priors = {
        "intercept": dist.Normal(-4, 0.5),
        "strength": dist.Normal(-0.7, 0.4),
        "influence_range": dist.LogNormal(2.6, 0.25),
        **FIELD,
    }
    truth = draw_all(priors, rng) | {"intercept": draw(priors["intercept"], rng, plots)}
    reach, patterns, around = truth["influence_range"], [], []
    # Beyond the plot, the sources count as a Poisson process of the same density.
    within = (special.erf(CENTRES / reach) + special.erf((100 - CENTRES) / reach)) / 2
    unseen = sources / 1e4 * np.pi * reach**2 * (1 - np.outer(within, within))
    for level in truth["intercept"]:
        xy = rng.uniform(0, 100, (sources, 2))
        mapped = sum(
            np.exp(-((CENTRES - x) ** 2 + (CENTRES[:, None] - y) ** 2) / reach**2) for x, y in xy
        )
        field = markov_field(rng, truth["range"], truth["sigma"], nu=2)
        expected = AREA * np.exp(level + truth["strength"] * (mapped + unseen) + field)
        patterns.append(lz.PointPattern(scatter(expected, rng), SQUARE))
        around.append(lz.PointPattern(xy, SQUARE))
    return lz.models.influence(patterns, around, cell=CELL, pad=25, priors=priors, **PAPERS), truth


def matern3(rng):
    priors = {"intensity": dist.LogNormal(-5.2, 0.4), "radius": dist.Uniform(4.0, 10.0)}
    truth, kept = draw_all(priors, rng), np.zeros((0, 2))
    for point in rng.uniform(0, 100, (rng.poisson(1e4 * truth["intensity"]), 1, 2)):
        if (cdist(point, kept) >= truth["radius"]).all():
            kept = np.vstack([kept, point])
    # The order of birth is not observed.
    return lz.models.matern3(lz.PointPattern(rng.permutation(kept), SQUARE), priors=priors), truth


def arrivals(count, acceptance, rng, noise=0.0):
    """By rejection, with no quadrature. `acceptance` takes the distances to the earlier points."""
    xy = rng.uniform(0, 100, (1, 2))
    while len(xy) < count:
        point, uniform = rng.uniform(0, 100, (1, 2)), rng.random() < noise
        while not uniform and rng.random() >= acceptance(cdist(point, xy)):
            point = rng.uniform(0, 100, (1, 2))
        xy = np.vstack([xy, point])
    return lz.PointPattern(xy, SQUARE)


def softcore(rng):
    priors = {
        "radius": dist.LogNormal(2.3, 0.15),
        "softness": dist.Uniform(0.2, 0.6),
        "noise": dist.Uniform(0.0, 0.3),
    }
    truth = draw_all(priors, rng)

    def acceptance(gaps):
        return np.exp(-np.sum((truth["radius"] / gaps) ** (2 / truth["softness"])))

    pattern = arrivals(30, acceptance, rng, truth["noise"])
    return lz.models.softcore(pattern, noise=True, priors=priors, across=25), truth


def sequential_hardcore(rng):
    priors = {"radius": dist.Uniform(6.0, 12.0), "near_weight": dist.Uniform(0.0, 0.4)}
    truth = draw_all(priors, rng)

    def acceptance(gaps):
        return truth["near_weight"] if gaps.min() < truth["radius"] else 1 - truth["near_weight"]

    pattern = arrivals(40, acceptance, rng)
    return lz.models.sequential_hardcore(pattern, priors=priors, across=60), truth


def saturated(radius, side, rng):
    """Darts on a torus, aimed at ever smaller squares that no one disc covers, while any last."""
    xy, corners, size = rng.uniform(0, side, (1, 2)), np.zeros((1, 2)), side
    while len(corners) and size > 1e-6:
        darts = rng.choice(corners, len(corners)) + size * rng.random(corners.shape)
        for dart in darts[KDTree(xy, boxsize=side).query(darts)[0] >= radius]:
            if np.hypot(*((xy - dart + side / 2) % side - side / 2).T).min() >= radius:
                xy = np.vstack([xy, dart])
        size /= 2
        corners = (corners[:, None] + size * np.array(list(np.ndindex(2, 2)))).reshape(-1, 2)
        gaps = KDTree(xy, boxsize=side).query(corners + size / 2)[0]
        corners = corners[gaps + size / np.sqrt(2) > radius]
    return xy


def disturbed_ssi(rng):
    priors = {
        "radius": dist.Uniform(7.0, 11.0),
        "sigma": dist.Uniform(0.2, 2.0),
        "activation": dist.Uniform(0.4, 1.0),
    }
    truth = draw_all(priors, rng)
    xy = saturated(truth["radius"], 160.0, rng)
    xy = (xy + truth["sigma"] * rng.normal(size=xy.shape)) % 160
    seen = (xy < 100).all(axis=1) & (rng.random(len(xy)) < truth["activation"])
    return lz.models.disturbed_ssi(lz.PointPattern(xy[seen], SQUARE), priors=priors), truth
