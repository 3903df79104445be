"""State that can be saved, restored and cut loose from the autograd graph."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchvolt.errors import InputError


class Stateful:
    """Each class names, in `STATE`, the attributes that it adds and that change as it runs.

    They hold tensors, plain numbers, None or other `Stateful` objects.
    """

    STATE: ClassVar[tuple[str, ...]] = ()

    def _state_names(self) -> list[str]:
        return [name for cls in type(self).__mro__ for name in vars(cls).get("STATE", ())]

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, flat, with dotted keys."""
        state: dict[str, Any] = {}
        for name in self._state_names():
            value = getattr(self, name)
            if isinstance(value, Stateful):
                state |= {f"{name}.{key}": item for key, item in value.state_dict().items()}
            else:
                state[name] = value.detach().clone() if isinstance(value, Tensor) else value
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue from the state of an object that was built the same way."""
        if differing := sorted(set(state) ^ set(self.state_dict())):
            raise InputError(f"the state is not that of a {type(self).__name__}: see {', '.join(differing)}")
        for name in self._state_names():
            if isinstance(part := getattr(self, name), Stateful):
                prefix = f"{name}."
                part.load_state_dict(
                    {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
                )
            else:
                setattr(self, name, state[name].clone() if torch.is_tensor(state[name]) else state[name])

    def detach(self) -> None:
        """Let no later gradient reach back past this moment."""
        for name in self._state_names():
            value = getattr(self, name)
            if isinstance(value, Stateful):
                value.detach()
            elif isinstance(value, Tensor):
                setattr(self, name, value.detach())
