"""A function as a short graph of plain operations, with its loops and its autograd unrolled."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Node, map_arg
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode

from mdtorch.support import loops


def trace(
    function: Callable, example: Sequence[Tensor], rehearsal: Sequence[Tensor]
) -> GraphModule:
    with loops.unrolled(lambda: function(*rehearsal)):
        aten = torch.ops.aten
        table: dict[Any, Callable] = {aten.clamp.default: _clamp, aten.where.self: _where}
        with _PlainAbs():
            module = make_fx(function, table, "symbolic", _allow_non_fake_inputs=True)(*example)
    module.graph.eliminate_dead_code()
    _simplify(module)
    module.graph.eliminate_dead_code()
    module.recompile()
    return module


class _PlainAbs(TorchFunctionMode):
    """Writes |x| as x · sign(x), since torch's second derivative of it fixes the batch's size."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.abs, Tensor.abs, Tensor.__abs__) and args[0].requires_grad:
            return args[0] * args[0].detach().sign()
        return func(*args, **(kwargs or {}))


def _simplify(module: GraphModule) -> None:
    """Fold constants and merge repeated operations, since each later pass pays by the node."""
    calls = [node for node in module.graph.nodes if node.op == "call_function"]
    written = {one for node in calls if node.is_impure() for one in _aliases(node)}
    known: dict[Node, Any] = {}
    seen: dict[tuple, Node] = {}
    for node in list(module.graph.nodes):
        if node in written:
            seen.clear()
        elif node.op == "get_attr":
            known[node] = getattr(module, node.target)
        elif node.op == "call_function":
            key = _folded(module, node, known) or (node.target, repr((node.args, node.kwargs)))
            if (twin := seen.setdefault(key, node)) is not node:
                node.replace_all_uses_with(twin)


def _folded(module: GraphModule, node: Node, known: dict[Node, Any]) -> tuple | None:
    """If the node is a constant, make it an attribute, and return what identifies its value."""
    if not all(one in known for one in node.all_input_nodes):
        return None
    arguments, options = map_arg((node.args, node.kwargs), known.get)
    if not isinstance(found := node.target(*arguments, **options), Tensor):  # type: ignore[operator]
        return None
    known[node], name = found.detach().clone(), f"constant_{node.name}"
    setattr(module, name, known[node])
    node.op, node.target, node.args, node.kwargs = "get_attr", name, (), {}
    return found.dtype, found.shape, known[node].numpy().tobytes()


def _aliases(node: Node) -> list[Node]:
    """An operation in place, with the views through which it writes and their base."""
    found = [node]
    while node.args and (node.is_impure() or getattr(node.target, "is_view", False)):
        found.append(node := node.all_input_nodes[0])
    return found


def _clamp(x: Tensor, min: float | None = None, max: float | None = None) -> Tensor:
    """The ONNX exporter fails on a clamp that mixes a whole number with a float."""
    x = x if min is None else torch.maximum(x, x.new_full((), min))
    return x if max is None else torch.minimum(x, x.new_full((), max))


def _where(condition: Tensor, chosen: Tensor, other: Tensor) -> Any:
    """onnxruntime cannot choose between booleans."""
    if chosen.dtype == other.dtype == torch.bool:
        return (condition & chosen) | (~condition & other)
    return NotImplemented
