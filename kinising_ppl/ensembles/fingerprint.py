"""What a sweep's store records of its method, so that it never returns the results of another."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import numpy as np
import torch

from kinising_ppl.inference.custom import name_of

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def method_label(method: str | Callable[..., object]) -> str:
    """The name, with a digest of a function's source and plain bound values. Every store has this label."""
    if isinstance(method, str):
        return method
    function = getattr(method, "func", method)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = getattr(getattr(function, "__code__", None), "co_code", b"").hex()
    bound = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    bound += [*getattr(method, "args", ()), *getattr(method, "keywords", {}).values()]
    plain = [value for value in bound if isinstance(value, int | float | str)]
    return f"{name_of(method)} {hashlib.sha256(f'{source}{plain}'.encode()).hexdigest()[:12]}"


def is_plain(method: object, options: Mapping[str, object]) -> bool:
    """Whether the method's name and the options' printed values say everything about them."""
    return all(isinstance(value, _PLAIN) for value in (method, *options.values()))


def state_digest(method: object, options: Mapping[str, object]) -> str | None:
    """A digest of all that the method can reach: attributes, bound values, globals, and the code of the user's helpers.

    It is None if some part, such as an open file, cannot be looked into.
    """
    digest = hashlib.sha256()
    try:
        for part in _Walk().parts([method, sorted(options.items())]):
            digest.update(len(part).to_bytes(8) + part)
    except Exception:  # the user's objects may refuse in any way
        return None
    return digest.hexdigest()[:16]


def _is_installed(module_name: str | None) -> bool:
    """Installed code is known by its name. The user's own may have been edited."""
    name = module_name or "builtins"
    if name.split(".")[0] in (*sys.builtin_module_names, "kinising_ppl"):
        return True
    file = getattr(sys.modules.get(name), "__file__", None)
    return name != "__main__" and file is not None and str(Path(file)).startswith(_LIBRARIES)


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


class _Walk:
    """Turns an object and all that it refers to into strings of bytes."""

    def __init__(self) -> None:
        self.visited: dict[int, tuple[int, object]] = {}  # holds on to each object, so that no id is used twice

    def parts(self, value: object) -> Iterator[bytes]:
        yield type(value).__name__.encode()
        if isinstance(value, _PLAIN):
            yield repr(value).encode()
        elif isinstance(value, tuple):
            yield str(len(value)).encode()
            for item in value:
                yield from self.parts(item)
            yield from self.parts(type(value) if type(value) is not tuple else None)
        elif id(value) in self.visited:
            yield str(self.visited[id(value)][0]).encode()
        else:
            self.visited[id(value)] = (len(self.visited), value)
            yield from self.parts(self._contents(value))

    def _contents(self, value: object) -> tuple[object, ...]:
        if isinstance(value, torch.Tensor):
            return (value.detach().cpu().numpy(),)
        if isinstance(value, np.ndarray):
            entries = value.tolist() if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
            return str(value.dtype), value.shape, entries
        if type(value) is list:
            return tuple(value)
        if type(value) is dict:
            return tuple(value.items())
        if isinstance(value, set | frozenset):
            return tuple(sorted(value, key=repr))
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, ModuleType):
            return (value.__name__,)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, property):
            return (value.fget,)
        if hasattr(value, "__wrapped__"):  # a static method, or a cached or compiled function
            return (value.__wrapped__,)
        recipe = value.__reduce_ex__(4)  # what pickle would store
        if isinstance(recipe, str):
            return (recipe,)
        return tuple(list(part) if isinstance(part, Iterator) else part for part in recipe)

    def _function(self, function: FunctionType) -> tuple[object, ...]:
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        if _is_installed(function.__module__):
            return function.__module__, function.__qualname__, closure
        names = sorted(_names_in(function.__code__))
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        # `settings.FACTOR` reads a global of another of the user's modules.
        modules = [value for value in (*used.values(), *closure) if isinstance(value, ModuleType)]
        for module in modules:
            if not _is_installed(module.__name__):
                used |= {f"{module.__name__}.{name}": vars(module)[name] for name in names if name in vars(module)}
        return function.__code__, function.__defaults__, function.__kwdefaults__, closure, used

    def _class(self, kind: type) -> tuple[object, ...]:
        if _is_installed(kind.__module__):
            return kind.__module__, kind.__qualname__
        members = {
            name: member
            for name, member in vars(kind).items()
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return kind.__qualname__, kind.__bases__, members
