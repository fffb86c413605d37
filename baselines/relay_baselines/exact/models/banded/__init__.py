"""One queue under independent slots. It moves little in a slot, so its chain is banded."""
