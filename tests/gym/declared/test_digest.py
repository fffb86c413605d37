"""Caches are keyed by a digest of code, which must change with all that the code has captured."""

import contextlib

from relay_gym.support import checks
from relay_gym.support.digest import digest_of


def test_closures_of_a_library_differ_by_what_they_captured():
    one, same, other = (digest_of(checks.whole(least).convert) for least in (1, 1, 2))
    assert one == same != other
    assert digest_of(contextlib.contextmanager(min)) != digest_of(contextlib.contextmanager(max))


def test_a_second_mention_of_a_closure_tells_which_one_it_is():
    def above(least):
        return lambda x: x >= least

    one, other = above(1), above(2)
    assert digest_of([one, other, one]) != digest_of([one, other, other])
