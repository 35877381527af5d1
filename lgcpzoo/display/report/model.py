"""The section that tells the model in words, with its priors."""

import re

from lgcpzoo.display.report.content import Block, Facts, Heading, Paragraph, Subject, counted

MODELS = {
    "poisson": (
        "This is a Poisson process. The points fall independently of each other, and the logarithm "
        "of their intensity is a sum of the formula's terms. If the points cluster more than those "
        "terms explain, the intervals on this page are too narrow."
    ),
    "lgcp": (
        "This is a log-Gaussian Cox process. The logarithm of the intensity is a sum of the "
        "formula's terms and a random field. Given the intensity, the points fall independently."
    ),
    "thinned_lgcp": (
        "This is a model of a survey, in which only a part of the area was searched or some points "
        "were missed. The logarithm of the intensity of all points is a sum of the formula's terms "
        "and any random field. The model allows for where the survey looked and for the chance of "
        "detection, so its maps and totals include the points that were not seen."
    ),
    "level_set": (
        "This is a level-set Cox process. A hidden random field divides the area into classes with "
        "sharp borders, such as wood and swamp, and each class has an intensity of its own. Where "
        "the classes lie is estimated from the points."
    ),
    "sigmoidal": (
        "This is a sigmoidal Gaussian Cox process. The intensity has an upper bound. Random fields "
        "and the formula's terms decide what share of that bound each type of point takes at each "
        "place, so that types can compete for room."
    ),
    "multitype_lgcp": (
        "This is a log-Gaussian Cox process for several types of point. The logarithm of each "
        "type's intensity is a sum of the formula's terms and a random field. The fields are "
        "correlated, which tells whether the types occur together or apart."
    ),
    "influence": (
        "This is a log-Gaussian Cox process with sources, such as seedlings among large trees. "
        "Each source raises or lowers the intensity around it, by an amount that fades with "
        "distance. The formula's terms and a random field account for the rest of the variation."
    ),
    "matern3": (
        "This is a Matérn type III process, for points that keep apart. Candidates appear at "
        "random, one after another, and a point that is already there deletes later candidates "
        "within a radius. Only the survivors are observed."
    ),
    "softcore": (
        "This is a sequential soft-core model, for points that keep apart. The points arrive one "
        "by one, and each is less likely to settle near those that came before it."
    ),
    "sequential_hardcore": (
        "This is a sequential hard-core model. The points arrive one by one. A place within a "
        "radius of an earlier point has one weight, and any other place has another."
    ),
    "disturbed_ssi": (
        "This is a model of a packed pattern that is seen imperfectly. Points are placed at random "
        "and a least distance apart until no more fit. Each is then moved a little, and is seen "
        "only with some probability."
    ),
    "from_simulator": (
        "This model is defined by a simulator that its author wrote. The estimates are the values "
        "of the parameters whose simulations came closest to the data."
    ),
    "marked_lgcp": (
        "This is a log-Gaussian Cox process in which each point has a measured value, its mark. "
        "The logarithm of the intensity is a sum of the formula's terms and a random field. The "
        "mark depends on the same field, so it may be higher or lower where the points are dense."
    ),
    "case_control": (
        "This is a case-control model. The controls show where the population lives. The log odds "
        "that a person is a case are a sum of the formula's terms and any random field, which "
        "gives a map of risk that does not merely follow the population."
    ),
    "integrated": (
        "This model joins records of presence alone with a planned survey. Both see one intensity, "
        "whose logarithm is a sum of the formula's terms and any random field. The records have a "
        "sampling bias too, which is estimated and is left out of the maps."
    ),
    "aggregated_lgcp": (
        "This is a model of counts in polygons, such as districts. The logarithm of the risk is a "
        "sum of the formula's terms and any random field, and varies within each polygon. A "
        "polygon's count is Poisson, and its mean adds up the risk over the population there."
    ),
}

DYNAMICS = {
    "ar1": "Each period's field is a share of the last one, plus new variation.",
    "random_walk": "Each period's field is the last one, plus a new step.",
    "independent": "Each period has a new field, which is independent of the others.",
}

ENGINES = {
    "laplace": "a nested Laplace approximation, which is fast and is not exact",
    "mcmc": "Hamiltonian Monte Carlo, which samples the exact posterior",
    "nuts": "the No-U-Turn sampler, which samples the exact posterior",
    "pcnl": "preconditioned Crank-Nicolson Langevin sampling of the exact posterior",
    "ram": "robust adaptive Metropolis sampling, with a Laplace approximation for any field",
    "augmented": "exact sampling, with the points that were not observed as unknowns",
    "abc": "approximate Bayesian computation, which keeps the simulations nearest to the data",
    "svi": "variational inference, which is a first look and makes intervals too narrow",
    "numpyro": "one of NumPyro's own engines",
    "mle": "maximum likelihood, which uses no priors",
}

# A variable's meaning is that of the first pattern that matches all of its name.
VARIABLES = {
    "mark_beta": "The effect of each term on the mark.",
    "bias_beta": "The effect of each term on the logarithm of the share that is recorded.",
    "detection_beta": "The effect of each term on the logarithm of the detection function's scale.",
    "level_beta": "The effect of each term on the hidden field that decides the class.",
    "beta": "The coefficient of each term of the formula. The intercept is the level where all "
    "the other terms are zero.",
    "beta_.+": "The coefficients within one class.",
    "intercept": "The logarithm of each plot's intensity, apart from the other terms.",
    "intercept_mean": "The mean of the plots' intercepts.",
    "intercept_sd": "How much the plots' intercepts differ, as a standard deviation.",
    "strength": "What one source adds to the logarithm of the intensity at its own place.",
    "influence_range": "The scale of distance over which a source's influence fades.",
    "mark_strength": "The power by which a source's mark scales its strength.",
    "level_range": "The range of the hidden field, which sets the size of the classes' patches.",
    "threshold": "The values of the hidden field at which one class gives way to the next.",
    "sigma_step": "The standard deviation of the field's change from one period to the next.",
    "sigma_s_.+": "How far a smooth effect bends away from a straight line.",
    ".+_contrast": "That parameter in one group over that in the first. At 1 they are alike.",
    "sigma_re_pattern": "How much the patterns' log intensities differ, beyond the other terms.",
    "sigma_re_.+": "How much the levels of a random effect differ, as a standard deviation.",
    "sigma_svc_.+": "How much a coefficient varies over space, as a standard deviation.",
    ".+_sigma_step": "The standard deviation of that field's change from one period to the next.",
    ".+_rho": "The correlation of that field between one period and the next.",
    "range": "The distance beyond which the field's values are nearly unrelated.",
    "sigma": "The field's standard deviation, which is the size of the unexplained variation.",
    "range_broad.*": "The distance beyond which the broad field's values are nearly unrelated.",
    "sigma_broad.*": "The standard deviation of the broad field.",
    "range_.+|.+_range": "The distance beyond which the values of that field are nearly unrelated.",
    "sigma_.+|.+_sigma": "The standard deviation of that field.",
    "rho": "The correlation of the field between one period and the next.",
    "(clump_)?nugget(_.+)?": "How strongly the points clump at distances too short for the field.",
    "detection_scale": "The scale of distance over which the chance of detection falls.",
    "detection_shape": "How abruptly the chance of detection falls.",
    "detection_weights": "The weights that shape the detection function.",
    "mean_size": "The mean number of individuals in a group.",
    "loading": "The change in the mark's predictor for each unit of the field.",
    "mark_sd": "The standard deviation of the marks around their predictor.",
    "mark_shape": "The shape of the marks' distribution. A large one means little scatter.",
    "bound": "The intensity that all types together cannot exceed.",
    "intensity": "The mean intensity.",
    "covariance": "The covariance between the fields of two types.",
    "correlation": "The correlation between the fields of two types. If it is positive, they "
    "tend to occur together.",
    "radius": "The distance within which points repel each other.",
    "probability": "The probability that a point deletes a later one within the radius.",
    "softness": "How gradually the repulsion fades. Near 0 it is a hard core.",
    "noise": "The share of the points that fall anywhere, such as false detections.",
    "near_weight": "The weight of places near an earlier point: 0 for a hard core, and 0.5 for no "
    "interaction.",
    "activation": "The probability that a point is seen.",
}

# Names that mean something else in one model.
EXCEPTIONS = {
    ("disturbed_ssi", "sigma"): "The standard deviation of each point's displacement.",
    ("matern3", "intensity"): "The intensity of the candidates, before any are deleted.",
    ("aggregated_lgcp", "nugget"): "The variance of each polygon's own effect on the log risk.",
    ("case_control", "nugget"): "How strongly close neighbours tend to share their status.",
    ("level_set", "nugget"): "How ragged the borders between the classes are.",
    ("influence", "mark_range"): "The power by which a source's mark scales its range.",
}


_FORMULAS = {
    "formula": "Formula",
    "mark_formula": "Formula of the mark",
    "bias": "Formula of the sampling bias",
    "level_formula": "Formula of the hidden field",
}
_TERMS = {
    "s": "`s()` is a smooth curve along a covariate.",
    "re": "`re()` gives each level of a factor a random effect.",
    "svc": "`svc()` lets a coefficient vary over space.",
}
_INTENSITY = "The intensity at a place is the expected number of points for each unit of area."
_AT_RISK = (
    "Here it is the density of the population times the risk of one person, and the terms explain "
    "that risk."
)
_FIELD = (
    "A random field is a smooth surface that is estimated along with the other parameters. It "
    "stands for whatever varies over space and was not measured."
)
_PRIORS = (
    "A prior says which values of a parameter were thought plausible before the data were used. "
    "The posterior is what the prior and the data say together."
)
_PENALISED = (
    " Priors whose names begin with PC are penalised-complexity priors, which favour a weak and "
    "smooth field unless the data ask for more."
)


def how_fitted(subject: Subject) -> str:
    """The engine and the number of draws, in a sentence."""
    chains, draws = subject.posterior.draws.shape
    size = counted(draws, "draw")
    size = size if chains == 1 else f"{chains} chains of {size}"
    method = subject.fit.method
    return f"The model was fitted by {ENGINES.get(method, method)}. The results rest on {size}."


def meanings(subject: Subject) -> dict[str, str]:
    """What the variables of a zoo model mean. Users name their own, so those have none."""
    builder = subject.recipe.builder if subject.recipe else None
    if builder not in MODELS or builder == "from_simulator":
        return {}
    texts = {}
    for name in subject.posterior.draws.variables:
        usual = (text for pattern, text in VARIABLES.items() if re.fullmatch(pattern, name))
        if text := EXCEPTIONS.get((builder, name)) or next(usual, None):
            texts[name] = text
    return texts


def _introduction(subject: Subject) -> str:
    if subject.fit.model is None:
        return "The fit was opened without its model, so only its title and priors are known."
    if subject.recipe is not None and subject.recipe.builder in MODELS:
        return MODELS[subject.recipe.builder]
    return (
        f"The model, {subject.posterior.title}, is a function that its author wrote. Its code is "
        "not part of this page."
    )


def _definitions(subject: Subject) -> list[str]:
    """Sentences that explain those of the introduction's words that this fit needs."""
    if (record := subject.record) is None:
        return []
    sentences = [_INTENSITY] if subject.surfaces else []
    if subject.patterns and hasattr(subject.fit, "relative_risk"):
        sentences.append(_AT_RISK)
    if fields := [name for name in record.ranges if name not in record.problem.terms]:
        sentences.append(_FIELD)
        domain = record.problem.fields[fields[0]].domain
        if subject.study is not None:
            sentences.append("Each pattern has a field of its own, independent of the others'.")
        if "range_broad" in record.variables:
            sentences.append("The field is the sum of a fine one and a broad one.")
        if domain.dynamics and subject.recipe is not None:
            sentences.append(DYNAMICS[domain.dynamics])
            if domain.lasting:
                sentences.append("A second field stays the same in all periods.")
    elif subject.recipe is not None:
        sentences.append("This fit has no random field.")
    kinds = {term.kind for term in record.problem.terms.values()}
    return sentences + [text for kind, text in _TERMS.items() if kind in kinds]


def model_section(subject: Subject) -> list[Block]:
    """What the model assumes, how it was fitted, and its priors."""
    blocks: list[Block] = [Paragraph(_introduction(subject))]
    if sentences := _definitions(subject):
        blocks.append(Paragraph(" ".join(sentences)))
    arguments = subject.recipe.arguments if subject.recipe else {}
    formulas = {
        label: "~ 1 (a constant, and no covariate)" if arguments[name] == "~ 1" else arguments[name]
        for name, label in _FORMULAS.items()
        if isinstance(arguments.get(name), str)
    }
    blocks += [Facts(formulas)] if formulas else []
    blocks.append(Paragraph(how_fitted(subject)))
    if priors := subject.fit.priors:
        is_penalised = any(text.startswith("PC") for text in priors.values())
        text = _PRIORS + _PENALISED if is_penalised else _PRIORS
        blocks += [Heading("Priors"), Paragraph(text), Facts(priors)]
    return blocks
