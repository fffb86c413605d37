"""The "module:Class" under which a scenario holds a user's channel."""

import pkgutil
import uuid
import weakref


class NamedChannel:
    """The base of `relay_gym.Channel`, by which a scenario knows one without depending on it."""


# The last class that was passed under each name, for those that no import finds.
_PASSED: dict[str, type] = {}
_PICKLED: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()


class ChannelName(str):
    """The name of a class, which keeps hold of it: other classes may have the same name."""

    model: type

    def __new__(cls, model: type) -> "ChannelName":
        name = super().__new__(cls, f"{model.__module__}:{model.__qualname__}")
        name.model = model
        return name

    def __eq__(self, other: object) -> bool:
        if isinstance(other, ChannelName):
            return self.model is other.model
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def strip(self, chars: str | None = None, /) -> str:
        """Every field is stripped as it is checked, which must not lose the class."""
        return self if chars is None else super().strip(chars)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy in this process keeps the class. Another process gets the name alone."""
        return _unpickle, (str(self), _PICKLED.setdefault(self.model, uuid.uuid4().hex))


def _unpickle(name: str, token: str) -> str:
    return next((ChannelName(model) for model, own in list(_PICKLED.items()) if own == token), name)


def channel_name(model: type) -> ChannelName:
    if not issubclass(model, NamedChannel):
        raise TypeError(f"{model.__name__} is not a subclass of relay_gym.Channel")
    name = ChannelName(model)
    _PASSED[str(name)] = model
    return name


def channel_class(name: str) -> type:
    """The class that a name was made from, or for plain text what it stands for now."""
    if isinstance(name, ChannelName):
        return name.model
    try:
        model = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        model, problem = None, f"cannot be imported: {error}"
    else:
        problem = "must name a subclass of relay_gym.Channel"
    if isinstance(model, type) and issubclass(model, NamedChannel):
        return model
    if name in _PASSED:
        return _PASSED[name]
    raise ValueError(f"fading={name!r} {problem}")
