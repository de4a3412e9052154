"""The paper's family, in which all spins update at once: the network, its simulation and its Pyro program."""
