"""The terms of formulas that have Gaussian priors: smooths, random effects and varying slopes."""
