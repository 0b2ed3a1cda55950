"""The log reads of each presence, which are normal. The presence scores are held fixed."""
