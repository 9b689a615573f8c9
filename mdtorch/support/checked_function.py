"""Users' functions, checked once and then callable in either precision."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mdtorch.errors import InputError
from mdtorch.support.checks import describe

DEVICE_ADVICE = "Write a constant tensor c as c.to(x), so that it follows the arguments"


class CheckedFunction:
    """Calls `function` on the example arguments and refuses it unless the results are sound.

    A function that closes over a float32 matrix cannot take float64 points, nor the reverse.
    Such a function is given the precision it accepts; results have the caller's precision.
    """

    def __init__(
        self,
        signature: str,
        function: Any,
        examples: Sequence[Tensor],
        shape: Sequence[int | str] | None,
    ) -> None:
        while isinstance(function, CheckedFunction):
            function = function.function
        if not callable(function):
            raise InputError(f"{signature}: expected a function; got {function!r}")
        self.signature = signature
        self.function: Callable[..., Tensor] = function
        self.precisions: list[torch.dtype] = []
        failures = []
        for dtype in (torch.float32, torch.float64):
            try:
                function(*(example.to(dtype, copy=True) for example in examples))
                self.precisions.append(dtype)
            except Exception as error:
                failures.append(error)
        if not self.precisions:
            shapes = ", ".join(describe(example.shape) for example in examples)
            raise InputError(
                f"{signature}: expected a function of torch tensors of shapes {shapes}; "
                f"it raised {type(failures[0]).__name__}: {failures[0]}"
                + (f". {DEVICE_ADVICE}" if "device" in str(failures[0]) else "")
            ) from failures[0]
        self._check([example.to(self.precisions[-1]) for example in examples], shape)

    def __call__(self, *arguments: Tensor) -> Tensor:
        wanted = arguments[0].dtype
        dtype = wanted if wanted in self.precisions else self.precisions[0]
        try:
            return self.function(*(argument.to(dtype) for argument in arguments)).to(wanted)
        except (RuntimeError, TypeError) as error:
            if arguments[0].is_cpu or "device" not in str(error):
                raise
            raise InputError(
                f"{self.signature}: it failed on {arguments[0].device} ({error}). {DEVICE_ADVICE}"
            ) from error

    def _check(self, examples: list[Tensor], shape: Sequence[int | str] | None) -> None:
        n, copies = len(examples[0]), [example.clone() for example in examples]
        result = self.function(*copies)
        if not all(map(torch.equal, examples, copies)):
            self._refuse("its arguments to be left alone", "a function that changes them in place")
        if not isinstance(result, Tensor):
            self._refuse("a torch tensor with a row for each point", type(result).__name__)
        shape = result.shape[1:] if shape is None else shape
        sizes = zip(result.shape, (n, *shape), strict=False)
        if result.ndim != 1 + len(shape) or any(isinstance(b, int) and a != b for a, b in sizes):
            wanted = f"shape {describe(('n', *shape))} for n = {n} points"
            self._refuse(wanted, f"shape {describe(result.shape)}")
        result = result.detach().double().reshape(n, -1)
        if not result.isfinite().all():
            row, column = (~result.isfinite()).nonzero()[0]
            place = ", ".join(str(example[row].numpy().round(4)) for example in examples)
            self._refuse("finite values", f"{result[row, column].item()} at ({place})")
        part = self.function(*(example[-5:] for example in examples)).detach().double()
        tolerance = 1e-4 * float(result.abs().max())
        if part.numel() != result[-5:].numel() or not torch.allclose(
            part.reshape(5, -1), result[-5:], rtol=0, atol=tolerance
        ):
            self._refuse(
                "each row of the result to depend on that row of the arguments alone",
                "rows that change with the batch. Reduce with .sum(-1), and draw no random numbers",
            )

    def require_gradient(self, examples: Sequence[Tensor], index: int) -> None:
        """Refuse a function that has a gradient in one argument which autograd cannot see.

        A function made of steps has none, so a nudge changes it at hardly any point.
        """
        tracked, nudged = list(examples), list(examples)
        tracked[index] = examples[index].clone().requires_grad_()
        nudged[index] = torch.lerp(examples[index], examples[index].roll(1, 0), 1e-4)
        expected = "torch operations, which autograd can differentiate"
        try:
            with torch.enable_grad():
                result = self(*tracked)
        except RuntimeError as error:
            self._refuse(expected, f"RuntimeError: {error}")
        if not result.requires_grad and (result != self(*nudged)).double().mean() > 0.05:
            self._refuse(expected, "a result without a gradient. Avoid NumPy and detach")

    def _refuse(self, expected: str, got: str) -> None:
        raise InputError(f"{self.signature}: expected {expected}; got {got}")
