"""Tests of whether the community, its taxa and its species respond to each term."""
