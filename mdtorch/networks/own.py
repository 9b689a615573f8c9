"""A user's own module, inside one of the library's networks.

All that is asked of it is a forward pass and first derivatives. Second derivatives along the noise
come from central differences in float64, since autograd's third derivatives, which a fit would
then need, are wrong for some of torch's layers, such as `LayerNorm`.
"""

import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from mdtorch.errors import InputError
from mdtorch.networks.backbone import Backbone, Call
from mdtorch.networks.jet import Field, Jet
from mdtorch.support import differentiate, value_and_gradient

MakeNetwork = Callable[[int], nn.Module]
# In the units of the inputs. It leaves a truncation error near 1e-7, and a rounding error below.
DIFFERENCE_STEP = 1e-3
JACOBIAN_CHUNK = 2**21  # The entries of the Jacobian that are formed at once.
TYPICAL_WIDTH = 64
PROBES = 7  # Unlike any usual width, so that a transposed output cannot pass for right.
_swapping = threading.RLock()  # A call lends the module its weights, so two cannot overlap.


class OwnModule(nn.Module):
    """A user's module as a function of its trainable parameters and its inputs.

    It runs in the precision of its inputs, and always in evaluation mode. Every other tensor that
    the module holds is a buffer here, so that it is saved and moved with the rest.
    """

    def __init__(self, make: MakeNetwork, inputs: int) -> None:
        super().__init__()
        module = _made(make, inputs)
        self._module = [module]  # In a list, torch does not count its parameters as this one's.
        trainable = {name: one for name, one in module.named_parameters() if one.requires_grad}
        if not trainable:
            raise InputError("network: its module has no parameter to train. Give it some layers")
        self.first_parameters = [one.detach().float().cpu().clone() for one in trainable.values()]
        self._parameter_names = list(trainable)
        constants = _constants(module)
        self._constant_names = list(constants)
        for number, constant in enumerate(constants.values()):
            self.register_buffer(f"constant_{number}", constant.detach().cpu().clone())
        self._require_usable(inputs)

    def forward(self, parameters: Sequence[Tensor], inputs: Tensor) -> Tensor:
        """The module's output (n, 1)."""
        names = [*self._parameter_names, *self._constant_names]
        tensors = [*parameters, *self._buffers.values()]
        state = {
            name: tensor.to(inputs.dtype) if tensor.is_floating_point() else tensor
            for name, tensor in zip(names, tensors, strict=True)
            if tensor is not None
        }
        with _swapping:
            output = torch.func.functional_call(self._module[0], state, (inputs,))
        return output[:, None] if output.ndim == 1 else output

    @torch.no_grad()
    def _require_usable(self, inputs: int) -> None:
        probes = torch.linspace(-1, 1, PROBES * inputs, dtype=torch.float64).view(PROBES, inputs)
        try:
            output = self(self.first_parameters, probes)
            alone = self(self.first_parameters, probes[:2])
        except Exception as error:
            raise InputError(
                f"network: its module raised {type(error).__name__} on inputs of shape "
                f"(n, {inputs}) in float64: {error}. Build it for the number of inputs that it is "
                "given, and keep its tensors as parameters or buffers"
            ) from error
        if output.shape != (PROBES, 1):
            raise InputError(
                f"network: expected its module to map (n, {inputs}) to (n, 1); for n = {PROBES} it "
                f"gave shape {tuple(output.shape)}. End it with a layer that has one output"
            )
        if output.dtype != torch.float64:
            raise InputError(
                f"network: its module gave {output.dtype} for float64 inputs. Let it keep the "
                "precision of its inputs, since its derivatives come from differences"
            )
        if not torch.allclose(output[:2], alone, rtol=1e-6, atol=1e-9):
            raise InputError(
                "network: its module's output at a point is not finite, is random, or depends on "
                "the other rows of the batch. Make it a plain function of each row"
            )


class TrainedModule(nn.Module):
    """A user's module with its weights, as the body of a deep network."""

    def __init__(self, make: MakeNetwork, inputs: int) -> None:
        super().__init__()
        self.function = OwnModule(make, inputs)
        self.weights = nn.ParameterList(self.function.first_parameters)

    def forward(self, inputs: Tensor) -> Tensor:
        """Its value, (n, 1)."""
        return self.function(list(self.weights), inputs)

    def value_and_slope(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Its value (n,) and its gradient in the inputs, which can be differentiated in turn."""
        if not torch.is_grad_enabled():
            return value_and_gradient(lambda inputs: self(inputs)[:, 0], inputs)
        tracked = inputs if inputs.requires_grad else inputs.detach().requires_grad_()
        value = self(tracked)[:, 0]
        return value, differentiate(value, tracked, again=True)


class OwnBackbone(Backbone):
    """A user's module as the backbone of an ansatz.

    An ansatz has several outputs and the module has one. So each output is a fitted constant, plus
    the module's output times its entry of `gains`.
    """

    def __init__(
        self, make: MakeNetwork, inputs: int, gains: Sequence[float], spare: int = 0
    ) -> None:
        module = OwnModule(make, inputs)
        weights = torch.cat([parameter.flatten() for parameter in module.first_parameters])
        super().__init__(weights, spare + len(gains), TYPICAL_WIDTH)
        self.module = module
        self.gains = torch.tensor(gains)
        self._shapes = [parameter.shape for parameter in module.first_parameters]

    def forward(self, *blocks: Field) -> Field:
        """Its outputs, as values or as jets."""
        if isinstance(blocks[0], Tensor):
            like = blocks[0]
            output = self._call(torch.cat(blocks, 1).to(like))
        else:
            like = blocks[0].value
            output = self._jet(torch.cat([block.channels for block in blocks], -1))
        return output * self.gains.to(like) + self.spares(like)[:, -len(self.gains) :]

    def _call(self, inputs: Tensor) -> Tensor:
        return self._record(0, inputs, self._at(self._weights(), inputs))

    def _at(self, weights: Tensor, inputs: Tensor) -> Tensor:
        *parts, _ = weights.split([*(shape.numel() for shape in self._shapes), self.spare])
        parameters = [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return self.module(parameters, inputs)

    def _jet(self, channels: Tensor) -> Jet:
        """The jet of N(u) from that of u, by Itô's formula: LN = ∇N·Lu + ½ Σ ∇²N(noise, noise)."""
        exact = channels.double()
        value, slopes, curvatures = central_differences(self._call, exact[0], exact[1:])
        rate = slopes[-1] + curvatures[:-1].sum(0) / 2
        return Jet(value.to(channels), slopes[:-1].to(channels), rate.to(channels))

    def _fill(self, jacobian: Tensor, calls: list[Call], sensitivities: list[Tensor]) -> None:
        def by_point(parts: Sequence[Tensor]) -> Tensor:
            stacked = torch.cat([part.double().unflatten(0, (-1, len(jacobian))) for part in parts])
            return stacked.transpose(0, 1)

        def weighted_sum(weights: Tensor, inputs: Tensor, sensitivity: Tensor) -> Tensor:
            return (self._at(weights, inputs) * sensitivity).sum()

        weights = self.weights.detach().double()
        chunk = max(1, JACOBIAN_CHUNK // len(weights))
        gradients = torch.func.vmap(torch.func.grad(weighted_sum), (None, 0, 0), chunk_size=chunk)
        inputs = by_point([call.given for call in calls])
        try:
            rows = gradients(weights, inputs, by_point(sensitivities))
        except RuntimeError as error:
            raise InputError(
                "network: Gauss-Newton needs its gradient at each point, and torch.func.vmap "
                f"cannot run it ({str(error).splitlines()[0]}). Set optimizer=adam"
            ) from error
        jacobian[:, : -self.spare] = rows[:, : -self.spare]


def central_differences(
    function: Callable[[Tensor], Tensor], points: Tensor, directions: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A function (n, 1) at some points, and its first and second derivatives (k, n, 1).

    Those are along the `directions` (k, n, inputs). One call of the function serves for all.
    """
    lengths = directions.detach().norm(dim=2, keepdim=True)
    steps = DIFFERENCE_STEP / torch.where(lengths > 0, lengths, 1)
    moves = steps * directions
    stencil = torch.cat([points[None], points + moves, points - moves])
    values = function(stencil.flatten(0, 1)).unflatten(0, (len(stencil), -1))
    here, ahead, behind = values.split([1, len(moves), len(moves)])
    return here[0], (ahead - behind) / (2 * steps), (ahead + behind - 2 * here) / steps.square()


def _made(make: MakeNetwork, inputs: int) -> nn.Module:
    """The user's module in evaluation mode, with any lazy layers built."""
    try:
        module = make(inputs)
    except Exception as error:
        raise InputError(
            f"network: called with the number of inputs, {inputs}, it raised "
            f"{type(error).__name__}: {error}"
        ) from error
    if not isinstance(module, nn.Module):
        raise InputError(
            "network: expected a function from the number of inputs to a torch.nn.Module; "
            f"it returned {type(module).__name__}"
        )
    module.eval()
    if any(map(nn.parameter.is_lazy, module.parameters())):
        module(torch.zeros(2, inputs))
    return module


def _constants(module: nn.Module) -> dict[str, Tensor]:
    """Its frozen parameters, its buffers, and the tensors that it holds as plain attributes."""
    frozen = {name: one for name, one in module.named_parameters() if not one.requires_grad}
    loose = {
        f"{prefix}.{name}".lstrip("."): attribute
        for prefix, part in module.named_modules()
        for name, attribute in vars(part).items()
        if isinstance(attribute, Tensor)
    }
    return frozen | dict(module.named_buffers()) | loose
