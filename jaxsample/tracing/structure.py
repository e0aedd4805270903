"""What a jaxpr computes, as a value that two traces of one function share.

Compiled code is reused when structures are equal, so equal structures must mean equal functions.
Whatever cannot be written down, such as a host callback, is compared by identity: that can cost a
compilation, but never a wrong result.
"""

import dataclasses
import enum
import functools
import hashlib
import pathlib
import types
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxsample.core.floats import is_float

_PLAIN = (bool, int, float, complex, str, bytes, types.NoneType, np.dtype, enum.Enum, slice)
_RULE_OF = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
_FIXED_RULES = tuple(
    str(pathlib.Path(file).parents[up]) for file, up in ((jax.__file__, 0), (__file__, 1))
)
_USERS_RULES = "custom_derivatives.py"  # where JAX wraps the rules that `defjvps` is given


class Structure(NamedTuple):
    """A digest of the operations, shapes and inner constants, and the objects that have none."""

    digest: bytes
    objects: tuple[Any, ...]
    cacheable: bool  # false if it holds on to a tracer, or cannot be compared


_known: "weakref.WeakKeyDictionary[Any, Structure]" = weakref.WeakKeyDictionary()


def structure_of(jaxpr: Any, *, consts: bool = True) -> Structure:
    """Of a jaxpr; with the values of its own constants, unless those are to be passed as data."""
    if not consts:
        return _Description(jaxpr, consts=False).structure()
    if jaxpr not in _known:  # JAX hands out the same jaxpr for each call of a jitted function
        _known[jaxpr] = _Description(jaxpr).structure()
    return _known[jaxpr]


def text_of(value: Any) -> str:
    """An equation's parameter, as text that is equal only for an equal one."""
    description = _Description(None)
    return description.text(value) + "".join(str(hash(item)) for item in description.objects)


class _Description:
    def __init__(self, jaxpr: Any, *, consts: bool = True, rules: bool = True) -> None:
        self.lines: list[str] = []
        self.objects: dict[Any, int] = {}
        self.cacheable, self.rules = True, rules
        if consts and jaxpr is not None:
            self.lines.append(self.text(list(getattr(jaxpr, "consts", ()))))
        if jaxpr is not None:
            self._read(getattr(jaxpr, "jaxpr", jaxpr))

    def structure(self) -> Structure:
        digest = hashlib.blake2b("\n".join(self.lines).encode(), digest_size=16).digest()
        return Structure(digest, tuple(self.objects), self.cacheable)

    def _read(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}

        def declare(variables: Any) -> str:
            for variable in variables:
                numbers[variable] = len(numbers)
            return " ".join(_type_of(variable.aval) for variable in variables)

        def refer(atoms: Any) -> str:
            return " ".join(
                self.text(np.asarray(a.val, _dtype_of(a)))
                if isinstance(a, Literal)
                else str(numbers[a])
                for a in atoms
            )

        self.lines += [declare(jaxpr.constvars), declare(jaxpr.invars)]
        for eqn in jaxpr.eqns:
            # A user's own primitive may have the name of another.
            operation = eqn.primitive.name + self._numbered(eqn.primitive)
            self.lines += [operation, refer(eqn.invars), self._params(eqn)]
            self.lines.append(declare(eqn.outvars))
        self.lines.append(refer(jaxpr.outvars))

    def _numbered(self, item: Any) -> str:
        return f"#{self.objects.setdefault(item, len(self.objects))}"

    def _params(self, eqn: Any) -> str:
        if eqn.primitive.name in _RULE_OF:
            return self.text(eqn.params["call_jaxpr"]) + self._derivative(eqn)
        return self.text(eqn.params)

    def _derivative(self, eqn: Any) -> str:
        """A user's rule can read anything, so it is traced; those of JAX and our own cannot."""
        source = eqn.params[_RULE_OF[eqn.primitive.name]].debug_info.func_src_info or ""
        name, _, place = source.partition(" at ")
        if not self.rules or (place.startswith(_FIXED_RULES) and _USERS_RULES not in place):
            return name + pathlib.PurePath(place).name
        try:
            derivative = _first_derivative(eqn)
        except Exception:  # the rule is broken, and will be if it is ever used
            return "no derivative"
        return self._inner(_Description(derivative, rules=False).structure())

    def _inner(self, inner: Structure) -> str:
        self.cacheable &= inner.cacheable
        return inner.digest.hex() + "".join(map(self._numbered, inner.objects))

    def text(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.text, value))})"
        if isinstance(value, dict):
            return self.text(list(value.items()))
        if hasattr(value, "eqns"):
            inner = (
                structure_of(value) if self.rules else _Description(value, rules=False).structure()
            )
            return self._inner(inner)
        if isinstance(value, jax.core.Tracer):
            self.cacheable = False
            return "tracer"
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _contents(value)
        return self._of_object(value)

    def _of_object(self, value: Any) -> str:
        kind = type(value)
        if kind.__module__.partition(".")[0] in ("jax", "jaxlib"):
            if isinstance(getattr(value, "params", None), dict):  # a high-level primitive
                return kind.__name__ + self.text(value.params)
            if isinstance(value, jax.sharding.Mesh | jax.sharding.Sharding):
                return repr(value) + self._numbered(value)  # its text does not name the devices
            if not callable(value) and " at 0x" not in (text := repr(value)):
                return text
        return kind.__name__ + self._numbered(_identity(value))


def _dtype_of(atom: Any) -> np.dtype:
    return atom.aval.dtype


def _type_of(aval: Any) -> str:
    return f"{aval.str_short()}{getattr(aval, 'weak_type', '')}"


def _contents(array: Any) -> str:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return f"{array.dtype}{_contents(jax.random.key_data(array))}"
    data = np.asarray(array).tobytes()
    return f"{array.dtype}{array.shape}{hashlib.blake2b(data, digest_size=16).hexdigest()}"


def _first_derivative(eqn: Any) -> Any:
    def derivative(*args: Any) -> Any:
        def call(moving: dict[int, Any]) -> list[Any]:
            inputs = (moving.get(i, x) for i, x in enumerate(args))
            out = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
            return [y for y in out if is_float(y)]

        first = eqn.params["num_consts"]
        floats = {i: x for i, x in enumerate(args) if i >= first and is_float(x)}
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (floats,), (floats,))
        out, pull_back = jax.vjp(call, floats)
        return pull_back(out)

    return jax.make_jaxpr(derivative)(*(atom.aval for atom in eqn.invars))


class _Same:
    """Equal only to another `_Same` of the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _identity(value: Any) -> Any:
    """Equal for objects that are bound to act alike, such as two lambdas from one line."""
    if isinstance(value, (*_PLAIN[:-1], jax.tree_util.PyTreeDef)):
        return type(value), value
    if isinstance(value, types.FunctionType):
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        shared = value.__code__, value.__globals__, *(value.__closure__ or ()), *defaults
        return tuple(map(_Same, shared))
    if isinstance(value, types.MethodType):
        return _Same(value.__func__), _Same(value.__self__)
    if type(value) is functools.partial:
        bound = value.func, *value.args, *value.keywords.values()
        return *value.keywords, *map(_identity, bound)
    if dataclasses.is_dataclass(value) and getattr(value, "__dataclass_params__").frozen:  # noqa: B009
        return type(value), *(_identity(getattr(value, f.name)) for f in dataclasses.fields(value))
    return _Same(value)
