"""Starting, checking and talking to a Taichi back end."""
