"""What holds V and Z.

V is a `ValueNetwork`, of one of two families. An `Ansatz` has the boundary data built in, and a
`PathNetwork` is fitted along paths. Either can be built around a user's own module.
"""

from mdtorch.networks.action_basis import ActionBasis
from mdtorch.networks.actor import Actor
from mdtorch.networks.ansatz import Ansatz
from mdtorch.networks.deep import DeepNetwork
from mdtorch.networks.mlp import MLP, SIZES
from mdtorch.networks.own import MakeNetwork
from mdtorch.networks.path_network import PathNetwork
from mdtorch.networks.policy import PolicyNetwork
from mdtorch.networks.ridges import RidgeNetwork
from mdtorch.networks.value import ValueNetwork
