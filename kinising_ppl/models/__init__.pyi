from .glauber.program import glauber_dynamics as glauber_dynamics
from .parallel.program import kinetic_ising as kinetic_ising
from .parallel.spin import Spin as Spin
from .parallel.step import kinetic_step as kinetic_step
from .parallel.step import spin_site as spin_site
from .plates import vectorised as vectorised
from .soft.program import soft_spins as soft_spins
from .spiking.program import spiking_network as spiking_network
