"""Fit a few models on the first GPU and on the CPU, compare the answers, and time both.

Without a GPU, the accelerator's code path is rehearsed on the CPU.
"""
