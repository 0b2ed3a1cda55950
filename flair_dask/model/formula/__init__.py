"""From a formula's text to a checked tree, and from that to values. A formula cannot run code."""
