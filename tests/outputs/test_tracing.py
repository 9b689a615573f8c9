import torch

from mdtorch.outputs.tracing import trace

WEIGHTS = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def calls(module):
    return sum(node.op == "call_function" for node in module.graph.nodes)


def test_constants_are_folded_and_repeats_merged():
    def function(x):
        return (x * WEIGHTS.to(x).sqrt()).sin() + (x * WEIGHTS.to(x).sqrt()).sin()

    module, x = trace(function, [torch.randn(5, 3)], [torch.randn(9, 3)]), torch.randn(7, 3)
    assert calls(module) == 3 and torch.equal(module(x), function(x))


def test_a_choice_between_booleans_becomes_logic():
    def function(x):
        return torch.where(x[:, 0] > 0, x[:, 1] > 0, x[:, 2] > 0)

    module, x = trace(function, [torch.randn(5, 3)], [torch.randn(9, 3)]), torch.randn(99, 3)
    assert "where" not in module.code and torch.equal(module(x), function(x))


def test_what_is_written_in_place_is_not_merged():
    def function(x):
        first, second = 2 * x, 2 * x
        before = first.sin()
        first[:, 0] += 1
        return before + 10 * first.sin() + 100 * second

    module, x = trace(function, [torch.randn(5, 3)], [torch.randn(9, 3)]), torch.randn(7, 3)
    assert torch.equal(module(x), function(x))
