"""Plots. Each takes `ax=` and returns its axes, and none needs colour to be read."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
