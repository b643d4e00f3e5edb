"""Comparative statics, for `mdp sweep`: one config solved at many values of some of its keys."""
