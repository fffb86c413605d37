"""The error of a question that has no exact answer."""


class NotExact(ValueError):
    """This policy or scenario has no exact result. `relay_gym.simulate` can still score it."""

    @classmethod
    def because(cls, reason: str) -> "NotExact":
        return cls(f"{reason}; relay_gym.simulate scores any policy in any scenario")
