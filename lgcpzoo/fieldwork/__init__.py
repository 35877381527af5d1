"""From imperfect measurements to patterns and totals: laser scans, and videos of growing spots."""

from lgcpzoo.fieldwork._laser import LaserScan
from lgcpzoo.fieldwork._video import Spots, find_spots

__all__ = ["LaserScan", "Spots", "find_spots"]
