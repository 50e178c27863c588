"""The sampler of Wei, Stevenson and Wang, with one module for each of its updates."""

from .method import PaperMethod

__all__ = ["PaperMethod"]
