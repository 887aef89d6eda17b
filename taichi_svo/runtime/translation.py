"""Translate our kernels and functions into Taichi's terms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any, TypeVar, cast

from taichi_svo.runtime.cache import preparing_kernels
from taichi_svo.runtime.internals import ASTTransformerContext, impl, taichi
from taichi_svo.runtime.language import Buffer, Numbers, note_of

F = TypeVar("F", bound=Callable[..., Any])


# Each is called with a kernel's name just before Taichi translates it.
translation_listeners: list[Callable[[str], None]] = []


def as_func(function: F, by_reference: bool = False) -> F:
    """Return a ``ti.func``. Its arrays are templates, so it serves both arrays and fields."""
    templates = (Buffer, Numbers) if by_reference else (Buffer,)
    return cast(F, taichi.func(_annotated_for_taichi(function, templates)))


def as_kernel(function: Callable[..., Any]) -> Any:
    """Return a ``ti.kernel`` that is translated and compiled regardless of the host's settings."""
    wrapped = taichi.kernel(_annotated_for_taichi(function, templates=()))
    primal = wrapped._primal
    # Taichi loops over the result types of any kernel whose source has an arrow, even `-> None`.
    result_types = primal.return_type or ()
    materialize, launch = primal.materialize, primal.launch_kernel

    def translate(key: Any = None, args: Any = None, arg_features: Any = None) -> None:
        if key in primal.compiled_kernels:
            materialize(key, args, arg_features)
            return
        for listener in translation_listeners:
            listener(function.__name__)
        with (
            preparing_kernels(),
            own_settings(),
            _replaced(primal, return_type=result_types),
            _replaced(ASTTransformerContext, get_pos_info=_brief_position),
        ):
            materialize(key, args, arg_features)
        primal.launch_kernel = compile_and_launch  # Taichi compiles at the first launch.

    def compile_and_launch(*arguments: Any) -> Any:
        with preparing_kernels(), own_settings():
            result = launch(*arguments)
        primal.launch_kernel = launch
        return result

    primal.materialize = translate
    return wrapped


@contextmanager
def own_settings() -> Iterator[None]:
    """Use 32-bit types without debug or fast math: hashes wrap, and payloads must round alike."""
    types = {"default_ip": taichi.i32, "default_fp": taichi.f32}
    with (
        _replaced(impl.get_runtime(), short_circuit_operators=True, **types),
        _replaced(impl.current_cfg(), debug=False, fast_math=False, **types),
    ):
        yield


def _annotated_for_taichi(
    function: Callable[..., Any], templates: tuple[type, ...]
) -> FunctionType:
    """Return a copy of the function, with Taichi's annotations in place of those of `language`."""
    code, annotations = function.__code__, function.__annotations__
    copy = FunctionType(code, function.__globals__, closure=function.__closure__)
    for name in code.co_varnames[: code.co_argcount]:
        note = note_of(annotations.get(name))
        is_template = note is None or isinstance(note, templates)
        copy.__annotations__[name] = taichi.template() if is_template else _taichi_type(note)
    if isinstance(result := note_of(annotations.get("return")), Numbers):
        copy.__annotations__["return"] = _taichi_type(result)
    return copy


def _taichi_type(note: Numbers | Buffer | None) -> Any:
    if isinstance(note, Numbers):
        element = getattr(taichi, note.element)
        kind = {1: taichi.types.vector, 2: taichi.types.matrix}.get(len(note.shape))
        return kind(*note.shape, element) if kind else element
    assert note is not None
    return taichi.types.ndarray(note.element and getattr(taichi, note.element), note.dimensions)


def _brief_position(context: Any, node: Any) -> str:
    """Return a syntax node's position, in place of the wrapped excerpt that Taichi prepares.

    It prepares one for every node, in case of an error, and in every process, even when its cache
    holds the kernel. That adds two fifths to a small build, as measured with a warm cache.
    """
    return f"{context.func.func.__name__}, line {node.lineno + context.lineno_offset}: "


@contextmanager
def _replaced(owner: object, **values: object) -> Iterator[None]:
    previous = {name: _detached(getattr(owner, name)) for name in values}
    try:
        for name, value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in previous.items():
            setattr(owner, name, value)


def _detached(value: Any) -> Any:
    """Return a setting's value, detached: a type is a live reference that would change with it."""
    return getattr(taichi, str(value)) if isinstance(value, type(taichi.i32)) else value
