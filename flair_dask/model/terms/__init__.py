"""The terms that say which samples are alike: groups, space and time."""
