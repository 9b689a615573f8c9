"""A user's own parts as a config names them: `{"_target_": "module.name", argument: value}`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from mdtorch import critics, updates
from mdtorch.errors import InputError
from mdtorch.problems import factories

OWN_PARTS = "network", "critic", "update"


@dataclass(frozen=True)
class ConfiguredNetwork:
    """A function from the number of inputs to a module, which a saved run can name."""

    config: dict[str, Any]

    @property
    def __name__(self) -> str:
        return str(self.config["_target_"])

    def __call__(self, inputs: int) -> nn.Module:
        arguments = [inputs, *self.config.get("_args_", [])]
        return factories.instantiate(self.config | {"_args_": arguments, "_partial_": False})


def instantiated(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A solver's settings, with an object in place of each part's config."""
    return {name: _part(name, value) for name, value in settings.items()}


def require_trusted(settings: Mapping[str, Any]) -> None:
    """Refuse settings that would import anything but mdtorch's own critics and updates."""
    own = {f"{module.__name__}.{name}" for module in (critics, updates) for name in module.__all__}
    foreign = [target for target in factories.targets(dict(settings)) if target not in own]
    if foreign:
        raise InputError(
            f"this run's solver uses {foreign[0]!r}, which is not part of mdtorch. If you trust "
            "the run, let that be imported: --trust, or trust=true when resuming"
        )


def _part(name: str, value: Any) -> Any:
    if name not in OWN_PARTS or not isinstance(value, Mapping):
        return value
    config = factories.plain(value)
    if not isinstance(config.get("_target_"), str):
        raise InputError(f"{name}: expected a `_target_` that names your own; got {config!r}")
    if name != "network":
        return factories.instantiate(config)
    factories.locate(config["_target_"])
    return ConfiguredNetwork(config)
