"""The linear model of coregionalisation: a field for each type, g = A w.

The latent fields w are independent, of unit variance, and each has its own range. The entries of A
are independent normals. They are drawn as A = L Q, with L Bartlett's factor of the covariance A A'
and Q a uniform rotation, so that what the data determine has parameters of its own.

With periods each w evolves. A lasting field is the same mixture A of further latent fields, which
share one range, and is scaled so that the root mean square of the types' sds is `sigma_lasting`.
So is a broad field, with `sigma_broad`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.coregional import CoregionalField
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.spectral import SpectralField
from lgcpzoo.blocks.fields.two_scales import TwoScales
from lgcpzoo.blocks.latent import draw_field
from lgcpzoo.blocks.priors.arguments import parts_with, priors_of, require_positive
from lgcpzoo.blocks.priors.distributions import NearOrthogonal, Prior, gram_schmidt
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX, Hint, draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, positive
from lgcpzoo.models.common.field import Field
from lgcpzoo.models.multitype.types import TypeLayout
from lgcpzoo.simulate._cox import correlation

# The unreported variable that holds the ranges as its first row, and A below them.
LATENT = "_latent" + KEPT_SUFFIX
# The prior's root mean square of each type's sigma.
_SIGMA = 1.5
# The rotation lies on a curved shell, so its spread overstates the steps that it can bear.
_ON_A_SHELL = Hint(step_scale=0.35)


def usual_range(layout: TypeLayout) -> Prior:
    """The default prior of each latent field's range, around the types' first estimates."""
    size = layout.study.evidence().pattern.window.size
    return dist.LogNormal(float(np.log(layout.plan.ranges or [size / 3]).mean()), 0.75)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coregionalisation:
    """The coregionalised fields of `size` types, with their priors.

    Attributes:
        range: The prior of each latent field's range, or the fixed ranges.
        scale: The prior sd of each entry of A.
        field: All else that the model's field has, such as its dynamics and its nugget.
    """

    range: Prior
    scale: float
    field: Field
    size: int = jax.tree.static()

    @classmethod
    def of(cls, layout: TypeLayout) -> "Coregionalisation":
        """The block with its default priors."""
        plan, size = layout.plan, len(layout.sites)
        field = plan.field(layout.obs)
        if field.groups:
            raise InputError("`by` needs shared factors, and so a Grid with nu=1 or nu=2.")
        field.block(layout.obs)  # refuses a smoothness that the domain cannot carry
        rest = {key: prior for key, prior in field.priors.items() if key not in ("range", "sigma")}
        scale = np.float64(_SIGMA / math.sqrt(size))
        return cls(usual_range(layout), scale, replace(field, priors=rest), size)

    @property
    def names(self) -> list[str]:
        """The names under which priors may be given."""
        return ["range", "loadings", *self.field.names]

    @property
    def resolved(self) -> dict[str, object]:
        """What "auto" came to, for the model's recipe."""
        return self.field.resolved | {"factors": "all"}

    def given(self, priors: Mapping[str, Prior]) -> "Coregionalisation":
        """The block with those of a user's priors that are its own, checked."""
        range_, size = priors.get("range", self.range), self.size
        if isinstance(range_, dist.Distribution):
            require_positive("range", range_)
        elif np.shape(range_) in ((), (size,)):
            range_ = np.sort([positive("range", value) for value in np.broadcast_to(range_, size)])
        else:
            raise InputError(f"Fix 'range' at one number, or at {size}: one for each latent field.")
        loadings = priors.get("loadings", dist.Normal(0, self.scale))
        if not isinstance(loadings, dist.Normal) or loadings.shape() or loadings.loc != 0:
            raise InputError(
                "The prior of 'loadings' must be dist.Normal(0, sd), for each entry of A."
            )
        return Coregionalisation(range_, np.float64(loadings.scale), self.field.given(priors), size)

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors that are distributions."""
        return priors_of(self._parts())

    def _parts(self) -> dict[str, object]:
        return {"range": self.range, "loadings": dist.Normal(0, self.scale), "field": self.field}

    def describe(self) -> dict[str, str]:
        """The priors, in words."""
        return in_words(self._parts())

    def with_priors(self, priors: Mapping[str, Prior]) -> "Coregionalisation":
        """The same block with other priors."""
        scale = np.float64(priors["loadings"].scale) if "loadings" in priors else self.scale
        range_ = parts_with({"range": self.range}, priors)["range"]
        return Coregionalisation(range_, scale, self.field.with_priors(priors), self.size)

    def _ranges(self) -> jax.Array:
        if not isinstance(self.range, dist.Distribution):
            return jnp.asarray(self.range)
        # They are sorted only for the report: a chain moves far better if they are free to cross.
        return draw("_range", self.range.expand((self.size,)).to_event(1))

    def _factors(self) -> tuple[jax.Array, jax.Array]:
        """Draw the two factors of A: Bartlett's, and a uniform rotation."""
        size = self.size
        squares = dist.Gamma((size - np.arange(size)) / 2, 0.5).to_event(1)
        root = jnp.diag(jnp.sqrt(draw("_squares", squares)))
        if size == 1:
            return self.scale * root, jnp.eye(1)
        below = np.tril_indices(size, -1)
        root = root.at[below].set(draw("_below", dist.Normal().expand(below[0].shape).to_event(1)))
        rotation, _ = gram_schmidt(draw("_rotation", NearOrthogonal(size), _ON_A_SHELL))
        return self.scale * root, rotation

    def sites_for(self, ranges: np.ndarray, loadings: np.ndarray) -> dict[str, np.ndarray]:
        """Values of the block's sites that give these ranges and this matrix A."""
        rotation, upper = np.linalg.qr(
            loadings[:, np.argsort(ranges, kind="stable")].T / self.scale
        )
        signs = np.sign(np.diag(upper))
        return {
            "_range": np.sort(ranges),
            "_squares": np.diag(upper) ** 2,
            "_below": (upper.T * signs)[np.tril_indices(self.size, -1)],
            "_rotation": (rotation * signs).T,
        }

    def __call__(self, obs: Observation) -> jax.Array:
        """Draw the fields, report what is identified, and return them: types by nodes."""
        ranges, (root, rotation) = self._ranges(), self._factors()
        loadings = root @ rotation
        covariance = loadings @ loadings.T
        sigma = jnp.sqrt(jnp.diag(covariance))
        reported = {"range": ranges[0], "sigma": sigma[0]}
        if self.size > 1:
            correlations = jnp.where(np.eye(self.size), 1, covariance / jnp.outer(sigma, sigma))
            reported = {"range": jnp.sort(ranges), "sigma": sigma}
            reported |= {"covariance": covariance, "correlation": correlations}
        for name, value in reported.items():
            numpyro.deterministic(name, value)
        numpyro.deterministic(LATENT, jnp.vstack([ranges, loadings]))

        nu, rms, total = self.field.nu, jnp.sqrt(jnp.mean(sigma**2)), jnp.zeros(())
        for name, scales, change, lasting in self.field.layers(Matern(ranges, rms, nu)):
            single = self.field.block(obs, scales)
            (range_, sd, _), *broad = single.parts(scales)
            each, scaled = (
                jnp.broadcast_to(range_, self.size),
                root if sd is rms else root * sd / rms,
            )
            if isinstance(single, SpectralField):
                joint = CoregionalField(single, self.size)
                matern = Matern(each, (scaled, rotation), nu)
                [values] = draw_field(name, joint, matern, [obs], change, lasting)
                total += values.reshape(self.size, len(obs))
                continue
            # Each latent field has a unit sd, to which a walk's steps are in proportion.
            if change is not None and "rho" not in self.field.priors:
                change = change / sd
            label, fields = "latent" if name == "field" else name, []
            for j in range(self.size):
                own: Any = Matern(each[j], 1.0, nu)
                own = TwoScales(own, broad[0]._replace(sigma=broad[0].sigma / sd)) if broad else own
                fields += draw_field(f"{label}_{j}", single, own, [obs], change, lasting)
            total += scaled @ rotation @ jnp.stack(fields)
        return total


def latent_covariances(
    field: Field, draws: Mapping[str, np.ndarray], r: Floats
) -> tuple[Floats, Floats]:
    """For each draw: A, and the covariance of each latent field at some distances."""
    ranges, loadings = draws[LATENT][:, 0], draws[LATENT][:, 1:]
    mean_square = np.sum(loadings**2, axis=(1, 2))[:, None] / ranges.shape[1]
    further = field.covariance(draws, r) / mean_square
    return loadings, correlation(r, ranges[..., None], field.nu) + further[:, None]
