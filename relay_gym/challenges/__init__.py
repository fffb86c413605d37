"""The systems of the challenge suite. Each isolates one skill, and has a field as its dial."""

from relay_gym.challenges.crowd import Crowd
from relay_gym.challenges.estimates import Estimates
from relay_gym.challenges.ferry import Ferry
from relay_gym.challenges.pilot import Pilot
from relay_gym.challenges.route import Route
from relay_gym.challenges.selection import RareOutage, Selection

__all__ = ["Crowd", "Estimates", "Ferry", "Pilot", "RareOutage", "Route", "Selection"]
