"""The back ends by name."""

from collections.abc import Callable

from torchvolt.errors import choose
from torchvolt.solvers.native.backend import NativeBackend
from torchvolt.solvers.problems import Backend


def _cvxpylayers() -> Backend:
    # Importing CVXPY takes seconds, which a native run should not pay.
    from torchvolt.solvers.reference.backend import CvxpyLayersBackend

    return CvxpyLayersBackend()


BACKENDS: dict[str, Callable[[], Backend]] = {
    "native": NativeBackend,
    "native_torch": lambda: NativeBackend(kernel=False),
    "cvxpylayers": _cvxpylayers,
}


def make_backend(name: str) -> Backend:
    """A new back end. It caches what it has compiled or factored, so give each controller its own."""
    return choose("backend", name, BACKENDS)()
