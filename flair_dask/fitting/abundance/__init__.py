"""The second stage: log reads given presence, with the presence scores held fixed."""
