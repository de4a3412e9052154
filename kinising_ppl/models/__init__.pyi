from .program import kinetic_ising as kinetic_ising
from .sites import spin_site as spin_site
from .spin import Spin as Spin
