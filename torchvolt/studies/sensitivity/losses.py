"""The losses: one number per guess, from a run's outcome."""

from collections.abc import Callable

from jaxtyping import Float
from torch import Tensor

from torchvolt.errors import InputError, choose
from torchvolt.studies.loop import Outcome

Loss = Callable[[Outcome], Tensor]

# The score of the loop behind each name.
SCORES = {"cost": "cost", "violation": "squared_violation", "model_error": "model_error_final"}


def loss_name(loss: str | Loss) -> str:
    if isinstance(loss, str):
        choose("loss", loss, SCORES)
        return loss
    return getattr(loss, "__name__", type(loss).__name__)


def evaluate(loss: str | Loss, outcome: Outcome) -> Float[Tensor, " batch"]:
    if isinstance(loss, str):
        if SCORES[loss] not in outcome.scores:
            raise InputError(f"the loss {loss} needs a controller that has a model")
        return outcome.scores[SCORES[loss]]
    values, batch = loss(outcome), len(outcome.scores["cost"])
    if not isinstance(values, Tensor) or not values.is_floating_point():
        found = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise InputError(f"the loss {loss_name(loss)} must return a floating-point tensor, got {found}")
    if values.shape != (batch,):
        raise InputError(
            f"the loss {loss_name(loss)} must return one value per guess, shape [{batch}], "
            f"got {list(values.shape)}"
        )
    return values
