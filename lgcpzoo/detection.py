"""Detection functions, for `lz.models.thinned_lgcp` and for `lz.observe`."""

from lgcpzoo.blocks.detection import HalfNormal, HazardRate, Known, Spline

__all__ = ["HalfNormal", "HazardRate", "Known", "Spline"]
