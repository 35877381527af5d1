"""Summary functions of point patterns, with edge corrections for any window."""

from lgcpzoo.stats._distances import f_function, g_function
from lgcpzoo.stats._second_order import k_function, l_function, pair_correlation
from lgcpzoo.stats._smoothing import kernel_intensity
from lgcpzoo.stats._space_time import space_time_k

__all__ = [
    "f_function",
    "g_function",
    "k_function",
    "kernel_intensity",
    "l_function",
    "pair_correlation",
    "space_time_k",
]
