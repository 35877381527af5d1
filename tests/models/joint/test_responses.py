import jax
import numpy as np
from scipy import special

from lgcpzoo.models.joint.responses import Binary

LOGITS = np.append(np.linspace(-40, 40, 801), [-800, 800])


def test_binary_log_density_and_its_curvature_are_the_logistic_ones():
    with jax.enable_x64(True):
        for value, sign in ((1.0, 1), (0.0, -1)):
            logs = Binary(LOGITS).log_prob(value)
            np.testing.assert_allclose(logs, special.log_expit(sign * LOGITS), atol=1e-14)
        curvature = jax.vmap(jax.hessian(lambda logit: Binary(logit).log_prob(1.0)))(LOGITS)
    # At a logit of 0 too, where a kink in the formula would give none.
    wanted = -special.expit(LOGITS) * special.expit(-LOGITS)
    np.testing.assert_allclose(curvature, wanted, atol=1e-15)
