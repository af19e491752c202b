"""Turn the failure of a user's function into a refusal that says what to do."""

import contextlib
from collections.abc import Iterator

from qjax._core.errors import ModelError


@contextlib.contextmanager
def refusing(fault: str, remedy: str) -> Iterator[None]:
    """Within it, the errors that JAX and NumPy raise for an unsuitable function become refusals."""
    try:
        yield
    except ModelError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError, NotImplementedError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ModelError(f"{fault}: {cause}. {remedy}") from error
