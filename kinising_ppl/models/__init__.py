"""What makes data: the network, its Pyro program and priors over its couplings."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
