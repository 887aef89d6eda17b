"""The decorators for this package's kernels and functions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from taichi_svo.kernels import startup
from taichi_svo.kernels.runtime import ASTTransformerContext, impl, kernel_impl, plain_type, ti

# Called with a kernel's name just before Taichi translates it.
translation_listeners: list[Callable[[str], None]] = []


def kernel(function: Callable[..., Any]) -> Any:
    """``ti.kernel``, translated faster and regardless of a host program's settings."""
    wrapped = ti.kernel(function)
    primal = wrapped._primal
    materialize, launch = primal.materialize, primal.launch_kernel

    def translate(key: Any = None, args: Any = None, arg_features: Any = None) -> None:
        if key in primal.compiled_kernels:
            materialize(key, args, arg_features)
            return
        for listener in translation_listeners:
            listener(function.__name__)
        with (
            _own_settings(),
            # Taichi trips over the annotation `-> None`.
            _replaced(primal, return_type=primal.return_type or ()),
            _replaced(ASTTransformerContext, get_pos_info=startup.position),
            _replaced(kernel_impl, getsourcelines=startup.source_lines),
        ):
            materialize(key, args, arg_features)
        primal.launch_kernel = compile_and_launch

    def compile_and_launch(*arguments: Any) -> Any:
        with _own_settings():
            result = launch(*arguments)
        primal.launch_kernel = launch
        return result

    primal.materialize = translate
    return wrapped


def kernels_in(module: ModuleType) -> list[Any]:
    members = vars(module).values()
    return [member for member in members if getattr(member, "_is_wrapped_kernel", None) is True]


def parameters_of(wrapped: Any) -> dict[str, Any]:
    """A kernel's annotations, by name."""
    return {argument.name: argument.annotation for argument in wrapped._primal.arguments}


@contextmanager
def _own_settings() -> Iterator[None]:
    """Hashes wrap on purpose, and payloads must round alike in every kernel and on the host."""
    types = {"default_ip": ti.i32, "default_fp": ti.f32}
    with (
        _replaced(impl.get_runtime(), short_circuit_operators=True, **types),
        _replaced(impl.current_cfg(), debug=False, fast_math=False, **types),
    ):
        yield


def untyped_func(function: Callable[..., Any]) -> Any:
    """``ti.func`` whose result is not cast: Taichi cannot do that for a tuple or a `Value`."""
    wrapped = ti.func(function)
    wrapped.func.return_type = None
    return wrapped


def public_func(function: Callable[..., Any]) -> Any:
    """`untyped_func` for users' kernels, whose default types may be wider than ours."""
    wrapped = untyped_func(function)
    inline = wrapped.func.__call__

    def inline_as_ours(*arguments: Any, **keywords: Any) -> Any:
        with _own_settings():
            return inline(*arguments, **keywords)

    wrapped.func.__call__ = inline_as_ours
    return wrapped


@contextmanager
def _replaced(owner: object, **values: object) -> Iterator[None]:
    # Copied, because Taichi hands out a live reference to a type that is a setting.
    previous = {name: _detached(getattr(owner, name)) for name in values}
    try:
        for name, value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in previous.items():
            setattr(owner, name, value)


def _detached(value: Any) -> Any:
    return plain_type(value) if isinstance(value, type(ti.i32)) else value
