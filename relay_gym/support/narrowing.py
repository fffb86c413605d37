"""Derive from a released dataclass, without the fields that mean nothing in the subclass."""

from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn


def narrowed(base: type, without: str, as_fields: str, advice: str) -> Any:
    """A subclass that refuses to give the fields `without`, and says `advice` instead.

    Its own subclass may make fields of the properties `as_fields`. Both are names with spaces.
    """

    def refusal(name: str) -> property:
        def refuse(thing: object) -> NoReturn:
            raise AttributeError(f"{type(thing).__name__} has no {name}: {advice}")

        return property(refuse)

    members: dict[str, object] = {name: refusal(name) for name in without.split()}
    members["__annotations__"] = dict.fromkeys(without.split(), ClassVar)
    members |= dict.fromkeys(as_fields.split())
    return dataclass(frozen=True)(type(f"Narrowed{base.__name__}", (base,), members))
