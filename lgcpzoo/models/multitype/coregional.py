"""The linear model of coregionalisation: a field for each type, g = A w.

The latent fields w are independent, of unit variance, and each has its own range. The entries of A
are independent normals. They are drawn as A = L Q, with L Bartlett's factor of the covariance A A'
and Q a uniform rotation, so that what the data determine has parameters of its own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.blocks.fields.choice import build_field
from lgcpzoo.blocks.fields.coregional import CoregionalField
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.spectral import SpectralField
from lgcpzoo.blocks.latent import latent
from lgcpzoo.blocks.priors.arguments import require_positive
from lgcpzoo.blocks.priors.defaults import priors_of
from lgcpzoo.blocks.priors.distributions import NearOrthogonal, Prior, gram_schmidt
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX, Hint, draw
from lgcpzoo.blocks.priors.words import describe
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError, positive

# The unreported variable that holds the ranges as its first row, and A below them.
LATENT = "_latent" + KEPT_SUFFIX
# The prior's root mean square of each type's sigma.
_SIGMA = 1.5
# The rotation lies on a curved shell, so its spread overstates the steps that it can bear.
_ON_A_SHELL = Hint(step_scale=0.35)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coregionalisation:
    """The coregionalised fields of `size` types, with their priors.

    Attributes:
        range: The prior of each latent field's range, or the fixed ranges.
        scale: The prior sd of each entry of A.
    """

    range: Prior
    scale: float
    size: int = jax.tree.static()
    nu: float = jax.tree.static()

    @classmethod
    def build(
        cls, obs: Observation, size: int, nu: float, priors: Mapping[str, Prior]
    ) -> "Coregionalisation":
        """The block with the given priors of "range" and "loadings", or with the defaults."""
        range_ = priors.get("range", dist.LogNormal(math.log(obs.window.size / 3), 0.75))
        if isinstance(range_, dist.Distribution):
            require_positive("range", range_)
        elif np.shape(range_) in ((), (size,)):
            range_ = np.sort([positive("range", value) for value in np.broadcast_to(range_, size)])
        else:
            raise InputError(f"Fix 'range' at one number, or at {size}: one for each latent field.")
        loadings = priors.get("loadings", dist.Normal(0, _SIGMA / math.sqrt(size)))
        if not isinstance(loadings, dist.Normal) or loadings.shape() or loadings.loc != 0:
            raise InputError(
                "The prior of 'loadings' must be dist.Normal(0, sd), for each entry of A."
            )
        return cls(range_, np.float64(loadings.scale), size, nu)

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors of "range" and of "loadings"."""
        return priors_of({"range": self.range, "loadings": dist.Normal(0, self.scale)})

    def with_priors(self, priors: Mapping[str, Prior]) -> "Coregionalisation":
        """The same block with other priors."""
        scale = np.float64(priors["loadings"].scale) if "loadings" in priors else self.scale
        return Coregionalisation(priors.get("range", self.range), scale, self.size, self.nu)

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
            correlation = jnp.where(np.eye(self.size), 1, covariance / jnp.outer(sigma, sigma))
            reported = {"range": jnp.sort(ranges), "sigma": sigma}
            reported |= {"covariance": covariance, "correlation": correlation}
        for name, value in reported.items():
            numpyro.deterministic(name, value)
        numpyro.deterministic(LATENT, jnp.vstack([ranges, loadings]))

        assert obs.domain is not None
        field = build_field(obs.domain, self.nu)
        if isinstance(field, SpectralField):
            joint = CoregionalField(field, self.size)
            matern = Matern(ranges, (root, rotation), self.nu)
            return latent("field", joint, matern, obs)[0].reshape(self.size, len(obs))
        fields = [
            latent(f"latent_{j}", field, Matern(ranges[j], 1.0, self.nu), obs)[0]
            for j in range(self.size)
        ]
        return loadings @ jnp.stack(fields)

    def describe(self) -> dict[str, str]:
        """The priors, in words."""
        return {"range": describe(self.range), "loadings": describe(dist.Normal(0, self.scale))}
