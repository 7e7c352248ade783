"""Find the signature of each kind of call once."""

from typing import Any

from numba import types
from numba.core import typing
from numba.core.registry import cpu_target

_ARGUMENT_COUNTS = {min: 2, max: 2, int: 1}

# By function and argument types, while one kernel is compiled.
known_signatures: dict[tuple[Any, ...], Any] = {}


def is_scalar_builtin(function: Any, arguments: tuple[Any, ...]) -> bool:
    """Whether this is `min`, `max` or `int` of numbers, for which Numba compiles a function."""
    return (
        isinstance(function, types.Function)
        and len(arguments) == _ARGUMENT_COUNTS.get(function.typing_key)
        and all(isinstance(kind, types.Integer | types.Float) for kind in arguments)
    )


class _Remembering(typing.Context):
    """Numba tries all meanings of `+` anew at each `+`, in each round of its type inference."""

    def __init__(self, usual: Any) -> None:
        self.__dict__ = usual.__dict__  # so that it knows whatever is registered with Numba

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, types.BoundFunction):
            return super().resolve_function_type(function, arguments, keywords)
        if (key := (function, *arguments)) not in known_signatures:
            known_signatures[key] = self._signature(function, tuple(arguments))
        return known_signatures[key]

    def _signature(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        plain = tuple(map(types.unliteral, arguments))  # int64 for "the constant 3"
        if is_scalar_builtin(function, plain):
            truncates = function.typing_key is int and isinstance(plain[0], types.Float)
            result = types.intp if truncates else self.unify_types(*plain)
            return result(*[result] * len(plain))
        # Numba would compile a routine anew for each constant that it gets. LLVM folds them anyway.
        is_routine = isinstance(function, types.Dispatcher)
        return super().resolve_function_type(function, plain if is_routine else arguments, {})


TYPING_CONTEXT = _Remembering(cpu_target.typing_context)
