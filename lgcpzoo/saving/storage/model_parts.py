"""The plain form of the objects that a model's builder takes, other than data and priors."""

from lgcpzoo.blocks.detection import HalfNormal, HazardRate, Known, Spline
from lgcpzoo.models.level_sets.model import LevelSetClass
from lgcpzoo.saving.storage.codec import attributes, register

register("Known", Known, attributes("probability"), Known)
register("HalfNormal", HalfNormal, attributes("formula"), HalfNormal)
register("HazardRate", HazardRate, attributes("formula"), HazardRate)
register("Spline", Spline, attributes("formula", "df"), Spline)
_class_parts = attributes("formula", "field", "intensity", "name")
register("LevelSetClass", LevelSetClass, _class_parts, LevelSetClass)
